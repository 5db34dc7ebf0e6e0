# The dependence graph of 18 American Community Survey variables, and the levels that can be merged.
#   hugetab run configs/acs-search.yaml --input acs_national.csv.gz
report:
  title: People and their homes in the American Community Survey
  description: Public-use records of the US Census Bureau for 2018 and 2019, as excerpted by NIST.
variables:
  PUMA: {group: housing, label: area}
  AGE_DECADE: {group: person, ordinal: true, label: decade of age}
  SEX: {group: person, label: sex, labels: {1: male, 2: female}}
  MSP:
    group: person
    label: marital status
    labels: {N: under 15, 1: married, 2: spouse absent, 3: widowed, 4: divorced, 5: separated, 6: never married}
  HISP: {group: person, label: Hispanic origin, labels: {0: none, 1: Mexican, 2: Puerto Rican, 3: Cuban, 4: other}}
  RAC1P:
    group: person
    label: race
    labels: {1: White, 2: Black, 3: American Indian, 4: Alaska Native, 5: other tribes, 6: Asian, 7: Pacific Islander,
      8: other, 9: two or more}
  NOC: {group: housing, label: own children, labels: {N: no household}}
  NPF: {group: housing, label: family size, labels: {N: no family}}
  HOUSING_TYPE: {group: housing, label: housing, labels: {1: a home, 2: an institution, 3: other group quarters}}
  OWN_RENT: {group: housing, label: tenure, labels: {0: group quarters, 1: owned, 2: rented}}
  INDP_CAT: {group: work, label: industry, labels: {N: not working}}
  EDU: {group: work, label: education, labels: {N: under 3}}
  PINCP_DECILE: {group: work, label: income decile, labels: {N: under 15}}
  DVET: {group: disability, label: veteran's disability, labels: {N: none rated}}
  DREM: {group: disability, label: cognitive difficulty, labels: &difficulty {1: "yes", 2: "no", N: under 5}}
  DPHY: {group: disability, label: walking difficulty, labels: *difficulty}
  DEYE: {group: disability, label: vision difficulty, labels: *difficulty}
  DEAR: {group: disability, label: hearing difficulty, labels: *difficulty}
steps:
  - search: {criterion: bic}
  - collapse: {within: neighbours, max_loss: 0.05}
cluster: {workers: 2}
seed: 1
output: ../results/acs-search
