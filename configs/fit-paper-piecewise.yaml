# Trains the paper's method, unrolled to 10 ISTA layers, on its piecewise-constant signal.
model:
  method: paper
  sensors: 8
  options: {learnable: true, window: 20, ista_steps: 10, ista_tol: 0}
  learning_rate: 0.05
  truncation: 10
data:
  source: piecewise-constant
  num_nodes: 256
  history: 20
  train_steps: 60
  episode_steps: 20
  val_steps: 20
  test_steps: 20
  add_noise: 0.1
  runs: 16
trainer:
  accelerator: cpu
  max_epochs: 25
  max_time: "00:00:09:00"
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: mse_val, filename: best, save_last: true}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: mse_val, patience: 8}
