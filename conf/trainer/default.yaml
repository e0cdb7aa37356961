# Lightning's Trainer, in which every method is evaluated and the neural ones train.
# Any other of its arguments can be given too, such as trainer.callbacks or trainer.gradient_clip_val.
accelerator: cpu  # or cuda, or auto for cuda where there is one
devices: 1  # a count, or a list of device numbers
num_nodes: 1
strategy: auto
precision: 32-true  # or 64-true; for networks in training also bf16-mixed or 16-mixed
deterministic: null  # true: only repeatable GPU kernels; the CPU's always are
detect_anomaly: false  # stop training at the first NaN gradient, and say where it arose
max_steps: null  # end training early, after this many steps
max_time: null  # or after this long, as "DD:HH:MM:SS"
loggers: [csv]  # any of Lightning's, such as tensorboard or {name: wandb, project: ct}
