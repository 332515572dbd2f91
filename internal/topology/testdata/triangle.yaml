version: 1
nodes: [Krakow, Sao-Paulo, Oslo]
links:
  - {between: [Krakow, Sao-Paulo], mbps: 40}
  - {between: [Sao-Paulo, Oslo], mbps: 2.5}
  - between: [Oslo, Krakow]
