# The learned prior of method=qubo. Its keys stand in train.yaml.
name: prior
