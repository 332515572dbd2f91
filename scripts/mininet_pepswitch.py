"""pepswitch as a Mininet switch.

    sudo mn --custom scripts/mininet_pepswitch.py --switch pepswitch --topo tree,2

A script imports PepSwitch and passes it to Mininet(switch=...). docs/mininet.md has the options.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from typing import IO, Optional, Sequence

import mininet.net
from mininet.link import Intf
from mininet.log import warn
from mininet.node import Controller, Node, Switch

START_SECONDS = 30
STOP_SECONDS = 30
# By default a veth is on the tc hook, and needs nothing done to it.
USES_XDP = re.compile(r"--(hook[= ]+xdp|fastpath[= ]+off)", re.IGNORECASE)
MAX_INTERFACE_NAME = 15


class PepSwitchError(Exception):
    """A switch could not be started or changed."""


class PepSwitch(Switch):
    """One `pepswitch run` process."""

    def __init__(self, name: str, flows: Optional[str] = None, max_flows: int = 10000, failMode: str = "secure",
                 local: bool = True, **params: object) -> None:
        """flows: a rule file to load. max_flows: the size of the DFT, whose memory the kernel takes at once.

        failMode: secure or standalone. local: whether the switch has an interface of its own name, as port LOCAL.
        """
        super().__init__(name, **params)
        self.failMode = failMode
        self.local = local and len(name) <= MAX_INTERFACE_NAME
        self.flows = flows
        self.max_flows = max_flows
        self.process: Optional["subprocess.Popen[bytes]"] = None
        self.log: Optional[IO[str]] = None
        self.targets: list[str] = []
        self.relays: dict[Intf, "Relay"] = {}

    @classmethod
    def program(cls) -> str:
        """Returns $PEPSWITCH, or else the installed binary, or else the one built in the current folder."""
        wanted = [os.environ["PEPSWITCH"]] if os.environ.get("PEPSWITCH") else ["pepswitch", "bin/pepswitch"]
        for name in wanted:
            path = shutil.which(name)
            if path:
                return os.path.abspath(path)
        raise PepSwitchError(f"cannot find {wanted[0]}: install it, or give its path in the variable PEPSWITCH")

    @classmethod
    def setup(cls) -> None:
        cls.program()

    def start(self, controllers: Sequence[Controller]) -> None:
        if self.process:
            return
        # With the death signal, a Mininet that crashes leaves no switch behind.
        command = ["setpriv", "--pdeathsig", "TERM", self.program(), "run"]
        command += [f"--name={self.name}", f"--dpid={self.dpid}", f"--max-flows={self.max_flows}"]
        command += [f"--port={self.prepare(intf)}" for intf in self.intfList() if intf.name != "lo"]
        self.targets = [f"{c.protocol}:{c.IP()}:{c.port}" for c in controllers]
        command += [f"--controller={target}" for target in self.targets]
        command.append(f"--fail-mode={self.failMode}")
        if self.local:
            command.append(f"--local={self.name}")
        if self.listenPort:
            command.append(f"--listen=ptcp:{self.listenPort}")
        if self.flows:
            command.append(f"--flows={self.flows}")
        elif not controllers and self.failMode == "secure":
            warn(f"*** {self.name} has no controller and no flows=, so it drops everything until it is given rules\n")

        self.log = tempfile.NamedTemporaryFile("r", prefix=f"pepswitch-{self.name}-", suffix=".log")
        with open(self.log.name, "a") as log:
            process = self.popen(command + shlex.split(self.opts), stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        self.process = process
        self.wait_until_running(process, self.log)

    def wait_until_running(self, process: "subprocess.Popen[bytes]", log: IO[str]) -> None:
        deadline = time.monotonic() + START_SECONDS
        while process.poll() is None and time.monotonic() < deadline:
            # Another switch may have this name, and then ours is about to fail.
            shown = self.state().get("process")
            if isinstance(shown, dict) and shown["pid"] == process.pid:
                return
            time.sleep(0.02)
        output = log.read()
        self.stop(deleteIntfs=False)
        raise PepSwitchError(f"{self.name} did not start:\n{output}")

    def prepare(self, intf: Intf) -> str:
        """Readies an interface, and returns it as NUMBER=NAME."""
        if not USES_XDP.search(self.opts):
            return f"{self.ports[intf]}={intf.name}"
        if is_shaped(intf):
            self.relays[intf] = Relay(self, intf)
            return f"{self.ports[intf]}={self.relays[intf].port}"
        if intf.link:
            peer = intf.link.intf2 if intf.link.intf1 is intf else intf.link.intf1
            if not isinstance(peer.node, PepSwitch):
                allow_redirects(peer.node, peer.name)
        return f"{self.ports[intf]}={intf.name}"

    def stop(self, deleteIntfs: bool = True) -> None:
        if self.process:
            self.process.terminate()
            try:
                self.process.wait(STOP_SECONDS)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()
            self.process = None
        if self.log:
            self.log.close()
        while self.relays:
            self.relays.popitem()[1].remove()
        super().stop(deleteIntfs)

    def attach(self, intf: "Intf | str") -> None:
        """Adds a port to the running switch."""
        intf = self.intf(intf)
        intf.ifconfig("up")
        run_checked(self, self.program(), "port", "add", f"--name={self.name}", self.prepare(intf))

    def detach(self, intf: "Intf | str") -> None:
        """Removes a port from the running switch."""
        intf = self.intf(intf)
        run_checked(self, self.program(), "port", "del", f"--name={self.name}", str(self.ports[intf]))
        if intf in self.relays:
            self.relays.pop(intf).remove()

    def state(self) -> dict[str, object]:
        """Returns what `pepswitch show --json` prints, or nothing if the switch is not running."""
        shown = subprocess.run([self.program(), "show", f"--name={self.name}", "--json"], capture_output=True)
        return dict(json.loads(shown.stdout)) if shown.returncode == 0 else {}

    def connected(self) -> bool:
        if self.failMode == "standalone" and not self.targets:
            return True
        peers = self.state().get("connections")
        return isinstance(peers, list) and any(p["connected"] and p["target"] in self.targets for p in peers)

    def dpctl(self, *args: object) -> str:
        """Runs ovs-ofctl on the switch. As with Mininet's own switches, the arguments are shell text."""
        socket = os.path.join(os.environ.get("PEPSWITCH_RUNDIR") or "/run/pepswitch", f"{self.name}.sock")
        return str(self.cmd("ovs-ofctl -O OpenFlow13", *args[:1], shlex.quote(f"unix:{socket}"), *args[1:]))


class Relay:
    """Makes an interface's bandwidth, delay and loss hold on a switch that is not on the tc hook.

    Mininet sets them with qdiscs, which XDP and AF_XDP bypass. So the switch gets a veth pair
    of its own, and tc passes frames between that and the shaped interface, through its qdiscs.
    """

    def __init__(self, switch: PepSwitch, intf: Intf) -> None:
        self.switch, self.intf = switch, intf
        # Named as Mininet names interfaces, so that `mn -c` removes them.
        self.port, self.inner = f"x{intf.name}", f"y{intf.name}"
        link = json.loads(run_checked(switch, "ip", "-json", "link", "show", "dev", intf.name))[0]
        mtu = str(link["mtu"])
        run_checked(switch, "ip", "link", "add", "name", self.port, "mtu", mtu,
                    "type", "veth", "peer", "name", self.inner, "mtu", mtu)
        switch.pexec(["sysctl", "-w"] + [f"net/ipv6/conf/{name}/disable_ipv6=1" for name in (self.port, self.inner)])
        for source, target in (intf.name, self.inner), (self.inner, intf.name):
            run_checked(switch, "tc", "qdisc", "add", "dev", source, "ingress")
            run_checked(switch, "tc", "filter", "add", "dev", source, "ingress", "u32", "match", "u32", "0", "0",
                        "action", "mirred", "egress", "redirect", "dev", target)
        self.set_link(self.port, "up")
        self.set_link(self.inner, "up" if "UP" in link["flags"] else "down")
        allow_redirects(switch, self.inner)
        intf.ifconfig = self.ifconfig

    def set_link(self, name: str, status: str) -> None:
        run_checked(self.switch, "ip", "link", "set", "dev", name, status)

    def ifconfig(self, *args: str) -> str:
        """Stands in for the interface's own, so that `link a b down` reaches the switch."""
        if args and args[-1] in ("up", "down"):
            self.set_link(self.inner, args[-1])
        return str(type(self.intf).ifconfig(self.intf, *args))

    def remove(self) -> None:
        del self.intf.ifconfig
        self.switch.pexec(["ip", "link", "del", "dev", self.port])
        self.switch.pexec(["tc", "qdisc", "del", "dev", self.intf.name, "ingress"])


def is_shaped(intf: Intf) -> bool:
    """Reports whether the interface is a TCIntf with something to enforce."""
    limits = ("bw", "delay", "jitter", "loss", "max_queue_size")
    return hasattr(intf, "bwCmds") and any(intf.params.get(limit) for limit in limits)


def allow_redirects(node: Node, peer: str) -> None:
    """A veth takes frames from XDP only while its peer has GRO on. Without ethtool, the slower path serves it."""
    if shutil.which("ethtool"):
        node.pexec(["ethtool", "-K", peer, "gro", "on"])


def run_checked(node: Node, *command: str) -> str:
    output, complaint, status = node.pexec(list(command))
    if status != 0:
        raise PepSwitchError(f"{node.name}: {shlex.join(command)}: {complaint.strip()}")
    return str(output)


PROBE = """
import socket, sys
with socket.create_connection((sys.argv[1], int(sys.argv[2])), float(sys.argv[3])) as probe:
    probe.sendall(bytes(256))
    probe.shutdown(socket.SHUT_WR)
    probe.recv(1)
"""


def probe_iperf(client: Node, server: str, port: int) -> bool:
    """Waits for an iperf server, sends it a few bytes, and waits until it has finished with them.

    The server of iperf 2.1 can deadlock if a host connects while its previous connection is being wound up.
    """
    deadline = time.monotonic() + START_SECONDS
    while client.pexec([sys.executable, "-c", PROBE, server, str(port), str(START_SECONDS)])[2] != 0:
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    time.sleep(0.2)  # closing the connection is not quite its last step
    return True


# Mininet 2.3.0 probes with an empty connection, and then waits for the server's report of it.
# iperf 2.1 prints none, so Mininet's `iperf` would hang, with any switch.
if mininet.net.VERSION == "2.3.0":
    mininet.net.waitListening = probe_iperf

switches = {"pepswitch": PepSwitch}
