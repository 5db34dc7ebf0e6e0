input: {path: crime.csv, count: count}
missing: model
seed: 1
steps:
  - fit: {name: independence, model: V1 + V2}
  - fit: {model: V1*V2}
  - compare: {fits: [independence, fit]}
  - estimate: {of: V1 + V2}
  - predict: {of: V1}
  - posterior: {draws: 5, chains: 2, burn_in: 5, of: V2 | V1}
  - synthesize: {rows: 20}
  - impute: {copies: 2}
  - search: {}
  - collapse: {merges: 1}
