# The paper's sea-temperature experiment. For a HadISST or ERSST file, add for example:
#   --data.source FILE.nc --data.region '[30, 52, -144, -110]' --data.period '[2016-01, 2020-12]'
model:
  method: paper
  sensors: 10
  options: {hops: 1, window: 5, gamma: 1.0e-3, eta: 1.0, mu: 1.0}
data:
  source: pacific-sst
  num_nodes: 100
  neighbours: 5
  history: 5
  add_noise: 0.1
  runs: 10
trainer:
  accelerator: cpu
  precision: 64-true
