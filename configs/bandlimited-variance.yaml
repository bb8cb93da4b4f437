# The paper's bandlimited signal, reading its noise N(0, 0.1) as a variance of 0.1.
model:
  method: paper
  sensors: 8
  options: {hops: 1, window: 20, gamma: 1.0e-4, eta: 3.0, mu: 1.0}
data:
  source: bandlimited
  num_nodes: 256
  history: 20
  test_steps: 20
  add_noise: 0.31622776601683794
  runs: 50
trainer:
  accelerator: cpu
  precision: 64-true
