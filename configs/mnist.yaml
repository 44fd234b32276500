# The one-layer network of Burda, Grosse and Salakhutdinov (2016) on all of MNIST.
# Training takes about 15 minutes on two cores. With the files at hand, add `--data FOLDER`.
version: 1

data: mnist
dataset:
  validation: 0

model:
  architecture: mlp
  latent: 50
  hidden: [200, 200]

objective:
  bound: iwae
  k: 50
  gradient: dreg
  backward_draws: 3

training:
  epochs: 100
  batch_size: 400
  optimizer: muon
  lr: 0.004
  weight_decay: 0.03
  lr_schedule: [[0.3, 1], [1, 0]]
  kl_schedule: [[0, 0.3], [0.05, 1]]
  k_schedule: [[0, 5], [0.6, 50]]

evaluation:
  examples: all
  k: 5000
  # Over 10,000 images the errors average out, so each needs less care than by default.
  stderr: 0.2
