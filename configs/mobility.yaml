# Fathers' and sons' occupational status: uniform association, quasi-symmetry, and marginal homogeneity.
#   hugetab run configs/mobility.yaml --input occupational_status.csv
input: {count: Freq}
steps:
  - fit: {name: uniform, model: "origin + destination + linear(origin):linear(destination)"}
  - estimate: {of: origin + destination}
  - fit: {name: symmetry, model: "symmetric(origin, destination)"}
  - fit: {name: quasi, model: "origin + destination + symmetric(origin, destination)"}
  - compare: {fits: [symmetry, quasi]}
output: ../results/mobility
