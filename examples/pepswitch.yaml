# The keys are the flags of `pepswitch run`. A relative path starts at this file's folder.
name: pe1
port:
  - 1=eth1
  - 2=eth2
flows: pe.flows
max-flows: 100000
metrics: 9100
