# Four imperfect tests of an infection that is never seen.
input: {path: data/hiv_tests.csv, count: count}
variables: {A: {}, B: {}, C: {}, D: {}, L: {latent: 2}}
steps:
  - fit: {name: local, model: L*(A + B + C + D)}
  - fit: {name: linked, model: L*(A + B + C + D) + L*B*C}
  - compare: {fits: [local, linked]}
  - predict: {of: L}
output: ../results/hiv-latent
