# Does admission depend on gender, once the department is known?
input: {path: data/berkeley_admissions.csv, count: count}
steps:
  - search: {}
  - fit: {name: pairs, model: ".^2 | dept + gender"}
  - compare: {fits: [search, pairs]}
  - estimate: {of: gender + admit | dept}
output: ../results/berkeley
