"""An os-ken application that makes any OpenFlow 1.3 switch a learning Ethernet switch.

    osken-manager --ofp-listen-host 127.0.0.1 examples/learning_switch.py
    pepswitch run --port eth1 --port eth2 --port eth3 --controller tcp:127.0.0.1

Table 0 passes the sources that are known, and reports any other. Table 1
forwards to the destinations that are known, and floods to any other.
"""

import time

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.controller import Datapath
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

SOURCES, DESTINATIONS = 0, 1
FORGET_SECONDS = 300
SETTLE_SECONDS = 1.0  # packets that were under way before a rule took effect are still reported


def output(port: int) -> parser.OFPInstructionActions:
    return parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER)])


def add_default(switch: Datapath, table: int, *instructions: parser.OFPInstruction) -> None:
    switch.send_msg(parser.OFPFlowMod(switch, table_id=table, priority=0, instructions=list(instructions)))


def add_learned(switch: Datapath, table: int, match: parser.OFPMatch, instruction: parser.OFPInstruction) -> None:
    switch.send_msg(parser.OFPFlowMod(
        switch, table_id=table, priority=1, hard_timeout=FORGET_SECONDS, match=match, instructions=[instruction]))


class LearningSwitch(OSKenApp):
    OFP_VERSIONS = [ofp.OFP_VERSION]

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        # The port and time of the hosts that were just learnt, by switch and address, oldest first.
        self.recent: dict[tuple[int, str], tuple[int, float]] = {}

    def is_news(self, switch: Datapath, address: str, port: int) -> bool:
        now, host = time.monotonic(), (switch.id, address)
        while self.recent and now - next(iter(self.recent.values()))[1] > SETTLE_SECONDS:
            del self.recent[next(iter(self.recent))]
        if host in self.recent and self.recent[host][0] == port:
            return False
        self.recent.pop(host, None)
        self.recent[host] = port, now
        return True

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def switch_connected(self, event: ofp_event.EventOFPSwitchFeatures) -> None:
        switch = event.msg.datapath
        add_default(switch, DESTINATIONS, output(ofp.OFPP_FLOOD))
        add_default(switch, SOURCES, output(ofp.OFPP_CONTROLLER), parser.OFPInstructionGotoTable(DESTINATIONS))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def unknown_source(self, event: ofp_event.EventOFPPacketIn) -> None:
        switch, port = event.msg.datapath, event.msg.match["in_port"]
        source = bytes(event.msg.data[6:12])
        address = source.hex(":")
        if source[0] & 1 or not self.is_news(switch, address, port):  # a multicast address belongs to no one port
            return
        self.logger.info("%s is on port %d", address, port)
        # If the host has moved, its old port must report it when it comes back.
        switch.send_msg(parser.OFPFlowMod(
            switch, table_id=SOURCES, command=ofp.OFPFC_DELETE, out_port=ofp.OFPP_ANY, out_group=ofp.OFPG_ANY,
            match=parser.OFPMatch(eth_src=address)))
        add_learned(switch, DESTINATIONS, parser.OFPMatch(eth_dst=address), output(port))
        add_learned(switch, SOURCES, parser.OFPMatch(in_port=port, eth_src=address),
                    parser.OFPInstructionGotoTable(DESTINATIONS))
