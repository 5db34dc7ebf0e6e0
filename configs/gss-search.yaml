# The dependence graph of 70 General Social Survey items.
#   hugetab run configs/gss-search.yaml --input gss_imputed_train.csv.gz
variables:
  spkath: &liberties {group: liberties}
  colath: *liberties
  libath: *liberties
  spkrac: *liberties
  colrac: *liberties
  librac: *liberties
  spkcom: *liberties
  colcom: *liberties
  libcom: *liberties
  spkmil: *liberties
  colmil: *liberties
  libmil: *liberties
  spkhomo: *liberties
  colhomo: *liberties
  libhomo: *liberties
  confinan: &confidence {group: confidence}
  conbus: *confidence
  conclerg: *confidence
  coneduc: *confidence
  confed: *confidence
  conlabor: *confidence
  conpress: *confidence
  conmedic: *confidence
  contv: *confidence
  conjudge: *confidence
  consci: *confidence
  conlegis: *confidence
  conarmy: *confidence
  natspac: &spending {group: spending}
  natenvir: *spending
  natheal: *spending
  natcity: *spending
  natcrime: *spending
  natdrug: *spending
  nateduc: *spending
  natrace: *spending
  natarms: *spending
  nataid: *spending
  natfare: *spending
  natroad: *spending
  natsoc: *spending
  natmass: *spending
  natpark: *spending
  natchld: *spending
  natsci: *spending
  abdefect: &abortion {group: abortion}
  abnomore: *abortion
  abhlth: *abortion
  abpoor: *abortion
  abrape: *abortion
  absingle: *abortion
  abany: *abortion
  tax: *spending
  cappun: &law {group: law}
  gunlaw: *law
  courts: *law
  grass: *law
  partyid: &politics {group: politics}
  polviews: *politics
  happy: &outlook {group: outlook}
  health: *outlook
  life: *outlook
  trust: *outlook
  fair: *outlook
  helpful: *outlook
  satfin: *outlook
  finrela: *outlook
  class: *outlook
  getahead: *outlook
  fear: *outlook
steps:
  - search: {criterion: bic}
cluster: {workers: 2}
seed: 1
output: ../results/gss-search
