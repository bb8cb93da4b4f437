# Trains the adaptive network along its own moves, on simulated slicks, in under ten minutes of one core.
# For a field of your own: --data.source FILE --data.history H --data.val_steps V --model.sensors K
model:
  method: adaptive
  sensors: 8
  options: {hops: 2}
  exploration: 0.15
  truncation: 8
  learning_rate: 0.008
  optimizer:
    class_path: torch.optim.Muon
    init_args: {lr: 0.02, momentum: 0.9, weight_decay: 0.01}
  anneal: true
data:
  source: slicks
  history: 19500
  val_steps: 500
  windows: 100
  batch_size: 6
  episode_steps: 96
trainer:
  accelerator: cpu
  max_epochs: 6
  max_time: "00:00:08:30"
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: relative_mse_val, filename: best, save_last: true}
