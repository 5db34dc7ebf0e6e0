# A model with cycles and rare levels, fitted on sampled zeros. The exact fit is there to hold it against:
# twice the difference in loglik, over `parameters`, is what sampling has cost.
#   hugetab run configs/adult-sampled.yaml --input adult.csv.gz
input: {}
variables: [workclass, education, marital-status, occupation, relationship, race, sex, native-country, class]
steps:
  - fit:
      name: exact
      engine: exact
      model: &cycles >-
        (workclass + education + occupation + sex + class)^2
        + (`marital-status` + relationship + race + sex + class)^2
        + `native-country`*(race + education)
  - fit: {name: sampled, engine: sampled, model: *cycles}
  - score: {fit: sampled}
  - estimate: {fit: sampled, of: class | education}
cluster: {workers: 2}
seed: 1
output: ../results/adult-sampled
