# Trains the paper's method, unrolled to 10 ISTA layers, on sea temperature.
model:
  method: paper
  sensors: 10
  options: {learnable: true, window: 20, gamma: 1.0e-3, eta: 1.0, ista_steps: 10, ista_tol: 0}
  learning_rate: 0.05
  truncation: 8
data:
  source: pacific-sst
  num_nodes: 100
  neighbours: 5
  history: 20
  train_steps: 14
  episode_steps: 8
  episode_stride: 2
  val_steps: 8
  add_noise: 0.1
  runs: 8
trainer:
  accelerator: cpu
  max_epochs: 25
  max_time: "00:00:09:00"
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: mse_val, filename: best, save_last: true}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: mse_val, patience: 8}
