# Trains a GraphSAGE correction to the tracker. docs/training.md says how little it has helped so far.
# To learn the moves as well: --model.options.scorer_network true
model:
  method: tracker
  sensors: 10
  options: {correction_network: true}
  learning_rate: 0.01
  truncation: 5
data:
  source: us-weather
  history: 120
  train_steps: 80
  episode_steps: 40
  val_steps: 40
trainer:
  accelerator: cpu
  max_epochs: 10
  max_time: "00:00:09:00"
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: mse_val, filename: best, save_last: true}
    - class_path: lightning.pytorch.callbacks.EarlyStopping
      init_args: {monitor: mse_val, patience: 3}
