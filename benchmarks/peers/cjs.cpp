// The Cormack-Jolly-Seber model on tallied histories, with a design row for each history and
// interval from its first capture on.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_SPARSE_MATRIX(design);  // survival's rows, and then detection's
  DATA_IVECTOR(seen);          // at the end of each interval
  DATA_IVECTOR(span);        // each history's intervals
  DATA_IVECTOR(known);         // those up to its last sighting
  DATA_VECTOR(n);
  PARAMETER_VECTOR(beta);

  vector<Type> rate = invlogit(vector<Type>(design * beta));
  int half = seen.size(), first = 0;
  Type loglik = 0;
  for (int i = 0; i < n.size(); first += span[i++]) {
    Type chance = 1;
    for (int t = span[i] - 1; t >= 0; t--) {
      Type phi = rate[first + t], p = rate[half + first + t];
      if (t >= known[i])
        chance = 1 - phi + phi * (1 - p) * chance;
      else
        chance *= phi * (seen[first + t] ? p : 1 - p);
    }
    loglik += n[i] * log(chance);
  }
  return -loglik;
}
