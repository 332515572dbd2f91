"""An os-ken application that installs an Insert-Flow rule and prints the flows that it pins.

    osken-manager --ofp-listen-host 127.0.0.1 examples/insert_flow.py
    pepswitch run --port 1=eth1 --port 2=eth2 --controller tcp:127.0.0.1

IPv4 for 198.19.0.0/16 gets label 100 and leaves by port 2. The switch pins
each flow by itself, so no packet ever comes to the controller.

This is only the ingress rule. For a ping, add the rules for ARP and for the way
back, as in pe.flows.
"""

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.controller import Datapath
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

DFT_TABLE = 200
POLL_SECONDS = 1
FIVE_TUPLE, ADDRESS_PAIR, DESTINATION, FIVE_TUPLE_DSCP = range(4)


def insert_flow(idle_timeout: int, key: int = FIVE_TUPLE, send_removed: bool = False) -> parser.OFPActionSetQueue:
    """Insert-Flow is the standard SET_QUEUE action with a reserved queue id."""
    return parser.OFPActionSetQueue(0x1F << 24 | key << 20 | send_removed << 16 | idle_timeout)


class InsertFlow(OSKenApp):
    OFP_VERSIONS = [ofp.OFP_VERSION]

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def switch_connected(self, event: ofp_event.EventOFPStateChange) -> None:
        switch = event.datapath
        actions = [
            insert_flow(idle_timeout=10),
            parser.OFPActionPushMpls(0x8847),
            parser.OFPActionSetField(mpls_label=100),
            parser.OFPActionOutput(2),
        ]
        switch.send_msg(parser.OFPFlowMod(
            switch,
            match=parser.OFPMatch(eth_type=0x0800, ipv4_dst="198.19.0.0/16"),
            instructions=[parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)],
        ))
        hub.spawn(self.poll, switch)

    def poll(self, switch: Datapath) -> None:
        # A request for all tables leaves the DFT out, so name it.
        while switch.send_msg(parser.OFPFlowStatsRequest(switch, table_id=DFT_TABLE)):
            hub.sleep(POLL_SECONDS)

    @set_ev_cls(ofp_event.EventOFPFlowStatsReply, MAIN_DISPATCHER)
    def flows_received(self, event: ofp_event.EventOFPFlowStatsReply) -> None:
        for flow in event.msg.body:
            fields = " ".join(f"{name}={value}" for name, value in flow.match.items())
            self.logger.info("pinned: %s packets=%d", fields, flow.packet_count)
