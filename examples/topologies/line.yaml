# No loops, so a learning switch can control it.
#   sudo pepswitch lab up examples/topologies/line.yaml --controller tcp:127.0.0.1:6653
version: 1
nodes:
  - {name: s1, hosts: 1}
  - s2
  - {name: s3, hosts: 1}
links:
  - between: [s1, s2]
  - between: [s2, s3]
