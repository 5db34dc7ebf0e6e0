# The graph of the numeric columns of the Adult file.
#   hugetab run configs/adult-gaussian.yaml --input adult.csv.gz
steps:
  - gaussian: {of: [age, education-num, capital-gain, capital-loss, hours-per-week]}
output: ../results/adult-gaussian
