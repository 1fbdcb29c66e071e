// The forward algorithm on tallied histories, for uneven intervals, live and dead encounters,
// trap response and states. Rates and matrices of transitions are worked out once, and what a
// history rules out is a constant zero, which leaves nothing on the tape.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_SPARSE_MATRIX(design);  // the distinct rows of every rate
  DATA_VECTOR(power);          // the years over which each acts
  DATA_IVECTOR(survival);      // for each step and state, its row; or -1
  DATA_IVECTOR(detection);
  DATA_IVECTOR(reporting);
  DATA_IVECTOR(fidelity);
  DATA_IVECTOR(choice);    // likewise, its row of odds
  DATA_IVECTOR(odds);      // for each choice and state, its row of the design; -1 for staying
  DATA_IVECTOR(seen);      // at the end of each step: the state from 1, 0, or -1 for no occasion
  DATA_IVECTOR(dead);      // whether it was found dead in the step
  DATA_IVECTOR(released);  // each history's first state
  DATA_IVECTOR(span);      // and its steps
  DATA_VECTOR(n);
  DATA_INTEGER(states);
  PARAMETER_VECTOR(beta);

  vector<Type> predictor = design * beta, rate = invlogit(predictor), route(odds.size());
  for (int i = 0; i < rate.size(); i++)
    if (power[i] != 1) rate[i] = pow(rate[i], power[i]);
  vector<Type> rest = Type(1) - rate;
  for (int first = 0; first < odds.size(); first += states) {
    for (int i = first; i < first + states; i++)
      route[i] = odds[i] < 0 ? Type(1) : exp(predictor[odds[i]]);
    Type together = route.segment(first, states).sum();
    route.segment(first, states) /= together;
  }

  Type loglik = 0;
  vector<Type> here(states), next(states);
  for (int i = 0, t = 0; i < n.size(); i++) {
    Type away = 0, gone = 0;  // alive elsewhere, and dead; only one state may leave
    here.setZero();
    here[released[i]] = 1;
    for (int stop = t + span[i]; t < stop; t++) {
      if (dead[t]) gone = 0;
      next.setZero();
      for (int s = 0, at = t * states; s < states; s++, at++) {
        if (seen[t] <= 0) {
          Type died = (here[s] + away) * rest[survival[at]];
          gone += reporting[at] < 0 ? died : died * (dead[t] ? rate : rest)[reporting[at]];
        }
        Type alive = here[s] * rate[survival[at]];
        away *= rate[survival[at]];
        if (fidelity[at] >= 0) {
          away += alive * rest[fidelity[at]];
          alive *= rate[fidelity[at]];
        }
        if (seen[t] < 0 || states == 1)
          next[s] = alive;
        else
          for (int to = 0; to < states; to++)
            if (!seen[t] || seen[t] == to + 1) next[to] += alive * route[choice[at] * states + to];
      }
      for (int s = 0; s < states; s++)
        here[s] = seen[t] < 0 ? next[s] : next[s] * (seen[t] ? rate : rest)[detection[t * states + s]];
      if (seen[t] > 0) away = gone = 0;
    }
    loglik += n[i] * log(dead[t - 1] ? gone : here.sum() + away + gone);
  }
  return -loglik;
}
