# A simulated census. `make demo` writes its million rows, then runs this.
input: {path: ../demo/census}
variables:
  age: {ordinal: true, group: person}
  sex: {group: person}
  marital: {group: person}
  education: {ordinal: true, group: work}
  activity: {group: work}
  occupation: {group: work}
  income: {ordinal: true, group: work}
  tenure: {group: home}
  household: {group: home}
  region: {group: home}
  urban: {group: home}
  birthplace: {group: person}
steps:
  - fit: {name: all_pairs, model: .^2}  # too tangled for an exact fit, so it is sampled
  - search: {criterion: bic}
  - estimate: {of: income | sex}
  - collapse: {within: neighbours, max_loss: 0.01}
cluster: {workers: 2}
seed: 1
output: ../demo/results
