# The dependence graph of 18 American Community Survey variables, and the levels that can be merged.
#   hugetab run configs/acs-search.yaml --input acs_national.csv.gz
variables:
  PUMA: {group: housing}
  AGE_DECADE: {group: person, ordinal: true}
  SEX: {group: person}
  MSP: {group: person}
  HISP: {group: person}
  RAC1P: {group: person}
  NOC: {group: housing}
  NPF: {group: housing}
  HOUSING_TYPE: {group: housing}
  OWN_RENT: {group: housing}
  INDP_CAT: {group: work}
  EDU: {group: work}
  PINCP_DECILE: {group: work}
  DVET: {group: disability}
  DREM: {group: disability}
  DPHY: {group: disability}
  DEYE: {group: disability}
  DEAR: {group: disability}
steps:
  - search: {criterion: bic}
  - collapse: {within: neighbours, max_loss: 0.05}
cluster: {workers: 2}
seed: 1
output: ../results/acs-search
