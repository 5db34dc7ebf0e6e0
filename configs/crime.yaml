# Victimisation in two periods, with gaps: EM, the posterior, and multiple imputation.
input: {path: data/crime.csv, count: count}
missing: model
steps:
  - fit: {model: V1*V2}
  - posterior: {of: [V1, V2]}
  - impute: {copies: 20}
  - fit: {name: pooled, model: V1*V2}
seed: 1
output: ../results/crime
