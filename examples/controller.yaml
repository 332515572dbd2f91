# A diamond: two PEs, joined through "north" and through "south".
#   pepswitch controller --config examples/controller.yaml
version: 1

# Everything from here to "switches" shows its default, and can be left out.
mode: pinned                # or reactive, or ecmp
listen: tcp:127.0.0.1:6653  # or unix:PATH
view: 127.0.0.1:8653        # or unix:PATH, or off
idle_timeout: 10s
poll_interval: 1s
thresholds: {warning: 0.4, congestion: 0.9}
metrics: {normal: 1, warning: 1000, congestion: 65535}

switches:
  - name: west
    dpid: 0x1
    clients:
      - port: 1
        gateways: [198.18.1.1/24, "2001:db8:1::1/64"]
        hosts: [198.18.1.2, "2001:db8:1::2"]  # optional: resolved before traffic needs them
  - name: east
    dpid: 0x2
    clients:
      - port: 1
        gateways: [198.18.2.1/24, "2001:db8:2::1/64"]
  - {name: north, dpid: 0x3}
  - {name: south, dpid: 0x4}

# Optional. LLDP finds the links; without an entry the capacity is the port's speed.
links:
  - {between: [west, north], mbps: 100}
  - {between: [west, south], mbps: 100}
  - {between: [north, east], mbps: 100}
  - {between: [south, east], mbps: 100}

# Optional. Each class gets labels of its own.
classes:
  - {name: voice, dscp: 46}
  - {name: dns, protocol: udp, port: 53}
