# Merge levels of education, but only within the stages that a second column gives.
#   hugetab run configs/adult-nested.yaml --input adult.csv.gz
variables:
  education: {}
  education-num: {bins: [9, 13]}
  class: {}
  sex: {}
steps:
  - collapse: {nested_in: {education: education-num}, fixed: [education-num, class, sex], max_loss: 0.01}
output: ../results/adult-nested
