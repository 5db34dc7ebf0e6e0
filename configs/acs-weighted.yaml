# The same variables with the person weights: criteria on the effective sample size, and design-based errors.
#   hugetab run configs/acs-weighted.yaml --input acs_national.csv.gz
input: {weight: PWGTP}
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
  - estimate: {of: OWN_RENT | AGE_DECADE}
cluster: {workers: 2}
seed: 1
output: ../results/acs-weighted
