# Two PEs, joined by two paths of 100 Mbit/s.
version: 1
nodes:
  - {name: west, hosts: 1}
  - {name: east, hosts: 1}
  - north
  - south
links:
  - between: [west, north]
  - between: [west, south]
  - between: [north, east]
  - between: [south, east]
