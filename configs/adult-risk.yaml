# How many people of a one-in-fifty sample could be recognised by six keys?
#   hugetab run configs/adult-risk.yaml --input adult.csv.gz
variables: [age, sex, race, marital-status, education, occupation]
steps:
  - fit: {model: .}
  - risk: {population: 2442100, choose: true}
output: ../results/adult-risk
