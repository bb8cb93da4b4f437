# Trains the recurrent graph network on random windows of a history.
# To blend it into the tracker: --model.method tracker --model.options.recurrent_network true
model:
  method: neural
  sensors: 10
  learning_rate: 0.005
  truncation: 24
  anneal: true
data:
  source: us-weather
  history: 180
  val_steps: 60
  windows: 100
trainer:
  accelerator: cpu
  max_epochs: 10
  max_time: "00:00:09:00"
  callbacks:
    - class_path: lightning.pytorch.callbacks.ModelCheckpoint
      init_args: {monitor: relative_mse_val, filename: best, save_last: true}
