"""Uses the switch class as a Mininet script would. mininet_test.go runs this in a sandbox."""

import json
import os
import sys
import time
import unittest
from typing import Callable

from mininet.link import TCLink
from mininet.net import Mininet
from mininet.node import Node, OVSController
from mininet_pepswitch import PepSwitch, PepSwitchError, probe_iperf


class Scenarios(unittest.TestCase):
    def setUp(self) -> None:
        self.net = Mininet(switch=PepSwitch, controller=OVSController, link=TCLink, ipBase="198.18.0.0/24")
        self.addCleanup(self.net.stop)
        self.h1, self.h2 = self.net.addHost("h1"), self.net.addHost("h2")

    def eventually(self, what: str, done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 60
        while not done():
            self.assertLess(time.monotonic(), deadline, what)
            time.sleep(0.05)

    def reaches(self, host: Node) -> bool:
        return bool(self.h1.pexec(["ping", "-c1", "-W0.3", host.IP()])[2] == 0)

    def start_line(self, opts: str = "", **middle: float) -> tuple[PepSwitch, PepSwitch]:
        self.net.addController("c0")
        s1, s2 = self.net.addSwitch("s1", opts=opts), self.net.addSwitch("s2", listenPort=6700)
        self.net.addLink(self.h1, s1)
        self.net.addLink(self.h2, s2)
        self.net.addLink(s1, s2, **middle)
        self.net.start()
        self.assertTrue(self.net.waitConnected(60, delay=0.05))
        self.eventually("the first ping", lambda: self.reaches(self.h2))
        return s1, s2

    def flap_middle(self, switch: PepSwitch) -> None:
        def is_down() -> bool:
            return "LINK_DOWN" in switch.dpctl("dump-ports-desc").partition("LOCAL")[0]

        self.net.configLinkStatus("s1", "s2", "down")
        self.eventually("the link is down", is_down)
        self.assertFalse(self.reaches(self.h2))
        self.net.configLinkStatus("s1", "s2", "up")
        self.eventually("the link is up", lambda: not is_down() and self.reaches(self.h2))

    def test_links_switches_and_ports_come_and_go(self) -> None:
        s1, s2 = self.start_line()
        self.assertIn("actions=output:2", s1.dpctl("dump-flows", "--no-names"))
        self.assertIn("dpid:0000000000000002", s2.cmd("ovs-ofctl show tcp:127.0.0.1:6700"))
        self.assertIn("LOCAL(s1)", s1.dpctl("show"))
        self.flap_middle(s1)

        s2.stop(deleteIntfs=False)
        self.assertFalse(s2.connected() or self.reaches(self.h2))
        s2.start(self.net.controllers)
        self.eventually("the switch is back", lambda: self.reaches(self.h2))

        h3 = self.net.addHost("h3")
        link = self.net.addLink(h3, s2)
        s2.attach(link.intf2)
        h3.setIP("198.18.0.3/24")
        self.eventually("the new host answers", lambda: self.reaches(h3))
        s2.detach(link.intf2)
        self.assertFalse(self.reaches(h3))

    def test_a_bandwidth_limit_holds(self) -> None:
        self.check_bandwidth("")
        self.assertNotIn("xs1-eth2", self.net["s1"].cmd("ip link"))

    def test_a_bandwidth_limit_holds_on_xdp(self) -> None:
        self.check_bandwidth("--hook xdp")

    def check_bandwidth(self, opts: str) -> None:
        s1, _ = self.start_line(opts, bw=20)
        # Not net.iperf, which has no time limit.
        with self.h2.popen(["timeout", "60", "iperf3", "--server", "--one-off"]):
            self.eventually("iperf3 to listen", lambda: ":5201" in self.h2.cmd("ss -Hltn"))
            report, _, _ = self.h1.pexec(["timeout", "60", "iperf3", "--client", self.h2.IP(), "--time", "3", "--json"])
        received = json.loads(report)["end"]["sum_received"]["bits_per_second"] / 1e6
        print("Mbit/s through a link of 20:", received)
        self.assertTrue(0 < received < 25, received)
        self.flap_middle(s1)

    def test_the_probe_for_iperf_is_over_before_the_client_starts(self) -> None:
        self.net.addLink(self.h1, self.h2)
        self.net.start()
        slow_server = """if True:
            import socket, time
            connection, _ = socket.create_server(("", 5001)).accept()
            while connection.recv(1024):
                pass
            time.sleep(1)
            open("/tmp/wound-up", "w")"""
        with self.h2.popen([sys.executable, "-c", slow_server]):
            self.assertTrue(probe_iperf(self.h1, self.h2.IP(), 5001))
            self.assertTrue(os.path.exists("/tmp/wound-up"))

    def test_a_rule_file_needs_no_controller(self) -> None:
        path = "/tmp/my rules; $(false).flows"
        switch = self.net.addSwitch("s1", flows=path, opts="--fastpath=off")
        self.net.addLink(self.h1, switch)
        self.net.addLink(self.h2, switch)
        with open(path, "w") as file:
            file.write("actions=flod\n")
        with self.assertRaisesRegex(PepSwitchError, r'flows:1: unknown action "flod"'):
            self.net.start()
        with open(path, "w") as file:
            file.write("actions=flood\n")
        self.net.start()
        self.eventually("the first ping", lambda: self.reaches(self.h2))
        switch.stop()
        self.assertEqual(os.listdir("/run/pepswitch"), [])


if __name__ == "__main__":
    unittest.main()
