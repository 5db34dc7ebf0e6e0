# 84 General Social Survey items: impute the gaps by chained equations, then search each copy.
#   hugetab run configs/gss-chained.yaml --input gss_attitudes.csv.gz
variables: [
  spkath, colath, libath, spkrac, colrac, librac, spkcom, colcom, libcom, spkmil, colmil, libmil, spkhomo,
  colhomo, libhomo, confinan, conbus, conclerg, coneduc, confed, conlabor, conpress, conmedic, contv,
  conjudge, consci, conlegis, conarmy, natspac, natenvir, natheal, natcity, natcrime, natdrug, nateduc,
  natrace, natarms, nataid, natfare, natroad, natsoc, natmass, natpark, natchld, natsci, abdefect, abnomore,
  abhlth, abpoor, abrape, absingle, abany, tax, cappun, gunlaw, courts, grass, partyid, polviews, happy,
  health, life, trust, fair, helpful, satfin, finrela, class, getahead, fear, owngun, postlife, prayer,
  premarsx, teensex, xmarsex, homosex, pornlaw, sexeduc, divlaw, letdie1, suicide1, fepol, fefam
  ]
missing: model
steps:
  - impute: {method: chained, copies: 2}
  - search: {}
cluster: {workers: 2}
seed: 1
output: ../results/gss-chained
