# Estimate car ownership in zones that the survey does not identify, from their ages and tenures.
input: {path: data/simulated_survey.csv, weight: weight, strata: stratum, psu: psu}
steps:
  - fit: {model: .^2}
  - update:
      margins:
        - {path: data/margins/zone_ages.csv, wide: {name: age, columns: [young, middle, old]}}
        - data/margins/zone_tenures.csv
  - estimate: {of: car | zone}
output: ../results/update
