# How many cases of an outbreak did three lists miss?
input: {path: data/hepatitis_lists.csv, count: count}
structural_zeros: [{serum: "no", hospital: "no", survey: "no"}]
steps:
  - fit: {name: independent, model: serum + hospital + survey}
  - estimate: {name: if_independent, of: serum + hospital + survey, unseen: true}
  - fit: {name: pairs, model: (serum + hospital + survey)^2}
  - estimate: {name: with_pairs, of: serum + hospital + survey, unseen: true}
output: ../results/hepatitis-lists
