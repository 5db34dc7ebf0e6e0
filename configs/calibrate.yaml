# Weight a survey to a register's ages, and to another survey's estimate of tenure.
input: {path: data/simulated_survey.csv, weight: weight, strata: stratum, psu: psu}
steps:
  - calibrate:
      margins: [data/margins/age.csv, data/margins/tenure.csv]
      bounds: [0.5, 2]
  - fit: {model: tenure*car + age*tenure}
  - estimate: {of: car}
output: ../results/calibrate
