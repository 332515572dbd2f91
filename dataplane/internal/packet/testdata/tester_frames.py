"""Prints the frames of the os-ken switch tester's cases, with their rules, as JSON for tester_test.go."""

import json
import pathlib
import sys
from typing import Any

from os_ken.lib.packet import sctp
from os_ken.ofproto import ofproto_parser, ofproto_protocol, ofproto_v1_3
from os_ken.tests.switch import tester

DATAPATH = ofproto_protocol.ProtocolDesc(ofproto_v1_3.OFP_VERSION)


def repair_sctp() -> None:
    """os-ken 2.5 takes the SCTP checksum over the printed form of a packet."""
    checksum = sctp.sctp._checksum
    sctp.sctp._checksum = lambda self, data: checksum(self, bytes(data).decode("latin-1"))


def frame(layers: list[str]) -> str:
    """A case gives a frame as Python expressions, which the tester evaluates too."""
    packet = eval("/".join(layers), vars(tester))
    packet.serialize()
    return bytes(packet.data).hex()


def field(name: str, value: object) -> dict[str, object]:
    number, wire, mask = ofproto_v1_3.oxm_from_user(name, value)
    return {"Field": number & 0x7F, "Value": bytes(wire).hex(), "Mask": bytes(mask or b"").hex()}


def action(a: Any) -> dict[str, object]:
    if a.cls_action_type == ofproto_v1_3.OFPAT_SET_FIELD:
        return {"Type": a.cls_action_type, **field(a.key, a.value)}
    argument = next((getattr(a, name) for name in ("ethertype", "mpls_ttl", "nw_ttl") if hasattr(a, name)), 0)
    return {"Type": a.cls_action_type, "Arg": argument}


def rule(description: object) -> dict[str, object]:
    flow = ofproto_parser.ofp_msg_from_jsondict(DATAPATH, description)
    return {
        "Match": [field(name, value) for name, value in flow.match.items()],
        "Actions": [action(a) for i in flow.instructions for a in getattr(i, "actions", [])],
    }


def main() -> None:
    repair_sctp()
    cases = [
        {
            "Name": case["description"],
            "Rules": [rule(r) for r in case["prerequisite"]],
            "In": frame(test["ingress"]),
            "Out": frame(out) if (out := test.get("egress") or test.get("PACKET_IN")) else "",
        }
        for folder in sys.argv[1:]
        for path in sorted(pathlib.Path(folder).rglob("*.json"))
        for case in json.loads(path.read_text())[1:]
        for test in case["tests"]
    ]
    json.dump(cases, sys.stdout)


if __name__ == "__main__":
    main()
