// The carcass-and-count model in TMB. problem.py describes the data; arrays arrive in C order.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_SPARSE_MATRIX(design);
  DATA_VECTOR(early);
  DATA_VECTOR(late);
  DATA_INTEGER(open_last);
  DATA_ARRAY(carcasses);     // (A, 3, T, G)
  DATA_ARRAY(samples);       // (3, T, G)
  DATA_ARRAY(size_squares);  // (3, T + 1, G)
  DATA_ARRAY(products);
  DATA_VECTOR(count_squares);
  DATA_VECTOR(n_counts);
  DATA_SCALAR(constant);
  PARAMETER_VECTOR(beta);

  const int A = late.size(), T = samples.dim(1), G = samples.dim(2);
  const bool flow = asDouble(early.sum()) > 0;
  vector<Type> predictor = design * beta.matrix();
  vector<Type> survival = Type(1) / (Type(1) + exp(-predictor));
  vector<Type> squares = count_squares;
  Type loglik = constant;

  for (int g = 0; g < G; g++) {
    auto count = [&](int t, Type total, Type pups) {
      Type expected[] = {total - pups, pups, total};
      for (int c = 0; c < 3; c++)
        squares(c) += expected[c] * (size_squares(c, t, g) * expected[c] - 2 * products(c, t, g));
    };
    vector<Type> females(A), males(A);
    for (int t = 0; t < T; t++) {
      vector<Type> sf = survival.segment((g * T + t) * 2 * A, A);
      vector<Type> sm = survival.segment((g * T + t) * 2 * A + A, A);
      vector<Type> dependent = late * sf, weaned = early;
      if (flow) weaned *= exp(Type(0.75) * log(sf));
      Type daughter = sqrt(sqrt(sf(0))), son = sqrt(sqrt(sm(0)));

      if (t == 0) {
        // Newton's method on Euler-Lotka, in z = 1 / growth. The last class does not breed for ever.
        vector<Type> daughters = (weaned * daughter + dependent) / Type(2);
        Type reach = 1, z = 1;
        for (int a = 0; a < A; a++) { daughters(a) *= reach; reach *= sf(a); }
        for (int step = 0; step < 5; step++) {
          Type power = 1, total = 0, moment = 0;
          for (int a = 0; a < A; a++) {
            power *= z;
            Type term = daughters(a) * power;
            total += term;
            moment += Type(a + 1) * term;
          }
          z *= exp(-log(total) * total / moment);
        }
        females(0) = 1;
        for (int a = 1; a < A; a++) females(a) = females(a - 1) * sf(a - 1) * z;
        males(0) = z * ((weaned * son + dependent) * females).sum() / 2;
        for (int a = 1; a < A; a++) males(a) = males(a - 1) * sm(a - 1) * z;
        if (open_last) {
          females(A - 1) /= 1 - sf(A - 1) * z;
          males(A - 1) /= 1 - sm(A - 1) * z;
        }
        Type total = females.sum() + males.sum();
        females /= total;
        males /= total;
        count(0, Type(1), (dependent * females).sum() * z);
      }

      vector<Type> lf = females * sf, lm = males * sm, df = females - lf, dm = males - lm;
      if (!open_last) { df(A - 1) = females(A - 1); dm(A - 1) = males(A - 1); }
      for (int a = 0; a < A; a++) {
        if (carcasses(a, 0, t, g) > 0) loglik += carcasses(a, 0, t, g) * log(df(a));
        if (carcasses(a, 1, t, g) > 0) loglik += carcasses(a, 1, t, g) * log(dm(a));
        if (carcasses(a, 2, t, g) > 0) loglik += carcasses(a, 2, t, g) * log(df(a) + dm(a));
      }
      Type dead[] = {df.sum(), dm.sum(), 0};
      dead[2] = dead[0] + dead[1];
      for (int s = 0; s < 3; s++)
        if (samples(s, t, g) > 0) loglik -= samples(s, t, g) * log(dead[s]);

      Type born = (weaned * females).sum(), pups = (dependent * females).sum();
      females.tail(A - 1) = lf.head(A - 1);
      males.tail(A - 1) = lm.head(A - 1);
      if (open_last) { females(A - 1) += lf(A - 1); males(A - 1) += lm(A - 1); }
      females(0) = (born * daughter + pups) / 2;
      males(0) = (born * son + pups) / 2;
      count(t + 1, females.sum() + males.sum(), pups);
    }
  }
  for (int c = 0; c < 3; c++)
    if (n_counts(c) > 0) loglik -= n_counts(c) / 2 * log(squares(c));
  return -loglik;
}
