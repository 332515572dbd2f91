Creator "pepswitch's tests"
graph [
  label "A triangle [of three]"
  multigraph 1
  # Each node has an id and a label.
  node [ id 0 label "Krak&#243;w" graphics [ x 1.5 y -2 label "elsewhere" ] ]
  node [
    id 1
    label "São Paulo"
  ]
  node [ id 2 label "Oslo" ]
  edge [ source 0 target 1 LinkSpeedRaw 40000000.0 ]
  edge [ source 1 target 2 LinkSpeedRaw 1.5E6 ]
  edge [ source 2 target 1 LinkSpeedRaw 1000000 ]
  edge [ source 2 target 0 LinkLabel "#1" ]
]
