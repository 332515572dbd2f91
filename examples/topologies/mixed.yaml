# Three PEs around a core of three switches, one of which is Open vSwitch.
#   sudo pepswitch lab up examples/topologies/mixed.yaml
version: 1
mbps: 50  # for links that give no capacity

nodes:
  - {name: oslo, hosts: 2}
  - {name: rome, hosts: 1}
  - {name: riga, hosts: 1}
  - core1
  - core2
  - {name: core3, switch: ovs}

links:
  - {between: [core1, core2], mbps: 100}
  - {between: [core2, core3], mbps: 100}
  - {between: [core3, core1], mbps: 100}
  - between: [oslo, core1]
  - between: [oslo, core2]
  - between: [rome, core2]
  - between: [rome, core3]
  - between: [riga, core3]
  - between: [riga, core1]
