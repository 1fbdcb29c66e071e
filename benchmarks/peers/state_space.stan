// The state-space model for one formula, written from the manual's equations: a birth pulse, the
// logit link, an open last class, total counts, and samples of exact ages by sex. Any hunt is at
// the census, and takes calves and older animals of each sex in every year.
functions {
  vector advance(vector n, vector s, vector young, int A) {
    vector[2 * A] lived = n .* s;
    real recruits = dot_product(lived[1 : A], young) / 2;
    vector[2 * A] following = append_row(append_row(recruits, lived[1 : A - 1]),
                                         append_row(recruits, lived[A + 1 : 2 * A - 1]));
    following[A] += lived[A];
    following[2 * A] += lived[2 * A];
    return following;
  }
  vector stable_shape(vector s, real z, int A) {
    vector[A] shape = exp(cumulative_sum(append_row(0, log(s[1 : A - 1] * z))));
    real entering = 1 - s[A] * z;
    shape[A] /= (entering + hypot(entering, 1e-5)) / 2;
    return shape;
  }
  real inverse_growth(vector s, vector young, int A) {
    real z = 1;
    vector[A] years = linspaced_vector(A, 1, A);
    for (i in 1 : 30) {
      vector[A] daughters = stable_shape(s, z, A) .* s .* young * z / 2;
      real total = sum(daughters);
      real time = (dot_product(daughters, years) + daughters[A] * s[A] * z / (1 - s[A] * z)) / total;
      real change = -log(total) / time;
      z = z * exp(change) < 1 / s[A] ? z * exp(change) : (z + 1 / s[A]) / 2;
      if (abs(change) < 1e-9) break;
    }
    return z;
  }
  vector first_census(vector s, vector young, vector deviation, int A) {
    real shrink = inverse_growth(s[1 : A], young, A);
    return append_row(stable_shape(s[1 : A], shrink, A), stable_shape(s[A + 1 : ], shrink, A)) .* deviation;
  }
  real ages_lpmf(array[] int seen, vector animals, real sd_) {
    return dirichlet_multinomial_lupmf(seen | animals / (sum(animals) * square(sd_)));
  }
}
data {
  int G, T, A, P, S;
  int standardised;  // whether to sample each census's shock, and not its log size
  array[G] matrix[2 * A * T, P] X;  // by year, then sex, then age
  matrix[P, P] formula_precision;
  vector[P] formula_pull;
  vector[A] births;
  vector[A] steady_shares;
  vector[G] usual_size;
  array[G] vector[T + 1] counts;
  array[G, T, 2, A] int carcasses, removals;
  array[G, T + 1, 2, A] int standing;
  array[S, 2] int stages;
}
transformed data {
  vector[A] z = linspaced_vector(A, 0, 1);
  matrix[A, 12] curve_basis;
  matrix[A, 8] start_basis;
  for (j in 1 : 12) curve_basis[ : , j] = cos(pi() * j * sqrt(z)) / j;
  for (j in 1 : 8) start_basis[ : , j] = cos(pi() * j * z) / j;
  vector[A] first = one_hot_vector(A, 1);
  matrix[A, 4] by_age = append_col(first, curve_basis[ : , 1 : 3]);
  matrix[2 * A, 5] by_year = append_col(append_row(by_age, by_age),
                                        append_row(rep_vector(-0.5, A), rep_vector(0.5, A)));
  vector[A] older = 1 - first;
  vector[A] among_older = older .* steady_shares / dot_product(older, steady_shares);
  matrix[A, 6] shapes = curve_basis[ : , 1 : 6];
  shapes = diag_pre_multiply(older, shapes - rep_matrix(among_older' * shapes, A));
  matrix[2 * A, 12] selection = append_col(append_row(shapes, shapes), append_row(-shapes, shapes) / 2);
  matrix[A, 2] bands = append_col(first, older);
  matrix[2 * A, 2] sex_ratio = append_row(-bands, bands) / 2;
  matrix[2 * A, 4] tallies = append_col(append_row(bands, 0 * bands), append_row(0 * bands, bands));
  vector[2 * A] in_tally = append_row(first + among_older, first + among_older);
  int dead = sum(to_array_1d(carcasses)) > 0;
  int living = sum(to_array_1d(standing)) > 0;
  int taken = sum(to_array_1d(removals)) > 0;
}
parameters {
  vector[P] beta;
  real<lower=0> year_sd, young_year_sd, age_year_sd, sex_year_sd, births_sd, curve_sd, start_sd, count_sd;
  array[G > 1] real<lower=0> local_sd;
  array[dead] real<lower=0> carcass_sd;
  array[living] real<lower=0> standing_sd;
  array[taken] real<lower=0> removal_sd, selectivity_year_sd;
  real<lower=-0.9, upper=0.9> year_correlation;
  vector<lower=0>[T] tails;
  vector[T] year_z, births_z;
  matrix[5, T] by_year_z;
  matrix[(G > 1) * G, T] local_z;
  vector[12] curve_z;
  vector[8] start_z;
  vector[12 * taken] selectivity_z;
  matrix[2 * taken, T] selectivity_year_z;
  matrix[2 * taken, G] start_sex_z;
  array[G * taken] matrix[4, T] log_hazard;
  real level_z;
  array[G] vector[T + 1] size_or_shock;
}
transformed parameters {
  real level = level_z * sqrt(log1p(0.15 ^ 2));
  array[G] matrix[2 * A, T] survival;
  array[G] vector[2 * A] start;
  array[G * taken] matrix[2 * A, T] hazard;
  {
    vector[T] year = year_z;
    for (t in 2 : T)
      year[t] = year_correlation * year[t - 1] + sqrt(1 - square(year_correlation)) * year_z[t];
    vector[A] curve = curve_basis * (curve_sd * curve_z);
    vector[A] tilt = start_basis * (start_sd * start_z);
    vector[5] sds = [young_year_sd, age_year_sd, age_year_sd, age_year_sd, sex_year_sd]';
    matrix[2 * A, T] shared = by_year * diag_pre_multiply(sds, by_year_z)
                              + rep_matrix(append_row(curve, curve), T);
    for (g in 1 : G) {
      matrix[2 * A, T] formula = to_matrix(X[g] * beta, 2 * A, T);
      row_vector[T] shift = (year_sd * sqrt(tails) .* year)';
      if (G > 1) shift += local_sd[1] * local_z[g];
      survival[g] = inv_logit(formula + shared + rep_matrix(shift, 2 * A));
      vector[2 * A] typical = inv_logit(formula[ : , 1] + append_row(curve, curve));
      vector[2 * A] deviation = exp(append_row(tilt, tilt));
      if (taken) {
        hazard[g] = exp(tallies * log_hazard[g] + rep_matrix(selection * 2 * selectivity_z, T)
                        + selection[ : , 1 : 2] * (selectivity_year_sd[1] * selectivity_year_z));
        typical .*= exp(-tallies * (exp(log_hazard[g, : , 1 : 3]) * rep_vector(1.0 / 3, 3)));
        deviation .*= exp(start_sd * (sex_ratio * start_sex_z[ : , g]));
      }
      start[g] = first_census(typical, births * exp(level), deviation, A);
    }
  }
}
model {
  target += dot_product(formula_pull, beta) - quad_form(formula_precision, beta) / 2;
  {year_sd, young_year_sd, age_year_sd, sex_year_sd, births_sd, count_sd} ~ exponential(1 / 0.3);
  append_array(append_array(local_sd, carcass_sd), append_array(standing_sd, removal_sd)) ~ exponential(1 / 0.3);
  selectivity_year_sd ~ exponential(1 / 0.3);
  curve_sd ~ exponential(1 / 0.2);
  start_sd ~ exponential(1 / 0.4);
  year_correlation ~ normal(0, 0.4);
  tails ~ inv_gamma(2, 2);
  append_row(append_row(year_z, births_z), append_row(curve_z, start_z)) ~ std_normal();
  append_row(append_row(to_vector(by_year_z), to_vector(local_z)), selectivity_z) ~ std_normal();
  level_z ~ std_normal();
  append_row(to_vector(selectivity_year_z), to_vector(start_sex_z)) ~ std_normal();
  for (g in 1 : G) {
    vector[2 * A] n = start[g];
    vector[T] projected, shock_sd;
    vector[T + 1] log_size = size_or_shock[g];
    size_or_shock[g, 1] ~ normal(log(usual_size[g]), 10);
    for (t in 1 : T + 1) {
      n *= exp(log_size[t]) / sum(n);
      for (sex in 1 : 2 * living)
        standing[g, t, sex] ~ ages(segment(n, 1 + A * (sex - 1), A), standing_sd[1]);
      if (t > T) break;
      if (taken) {
        vector[2 * A] killed = -n .* expm1(-hazard[g, : , t]);
        log(tallies' * to_vector(to_array_1d(removals[g, t]))) ~ normal(log(tallies' * killed), 0.05);
        for (sex in 1 : 2)
          removals[g, t, sex, 2 : ] ~ ages(segment(killed, 2 + A * (sex - 1), A - 1), removal_sd[1]);
        target += -sum(pow(tallies' * (in_tally .* hazard[g, : , t]) / 5, 4));
        n .*= exp(-hazard[g, : , t]);
      }
      vector[2 * A] s = survival[g, : , t];
      vector[2 * A] deaths = n .* (1 - s);
      for (sex in 1 : 2 * dead)
        if (sum(carcasses[g, t, sex]))
          carcasses[g, t, sex] ~ ages(segment(deaths, 1 + A * (sex - 1), A), carcass_sd[1]);
      n = advance(n, s, births * exp(level + births_sd * births_z[t]), A);
      real total = sum(n);
      projected[t] = log(total);
      shock_sd[t] = sqrt(log1p((dot_product(deaths, s) + 2 * n[1]) / square(total)));
      if (standardised) log_size[t + 1] = projected[t] + shock_sd[t] * size_or_shock[g, t + 1];
    }
    if (standardised) size_or_shock[g, 2 : ] ~ std_normal();
    else size_or_shock[g, 2 : ] ~ normal(projected, shock_sd);
    log(counts[g]) ~ normal(log_size, count_sd);
  }
}
generated quantities {
  array[G, T, 2, S] real stage;  // weighted by the animals present
  for (g in 1 : G) {
    vector[2 * A] n = start[g];
    real log_size = size_or_shock[g, 1];
    for (t in 1 : T) {
      vector[2 * A] s = survival[g, : , t];
      n *= exp(log_size) / sum(n);
      if (taken) n .*= exp(-hazard[g, : , t]);
      for (sex in 1 : 2) {
        vector[A] present = segment(n, 1 + A * (sex - 1), A);
        vector[A] rates = segment(s, 1 + A * (sex - 1), A);
        for (k in 1 : S)
          stage[g, t, sex, k] = dot_product(rates[stages[k, 1] : stages[k, 2]], present[stages[k, 1] : stages[k, 2]])
                                / sum(present[stages[k, 1] : stages[k, 2]]);
      }
      real binomial_variance = dot_product(n .* (1 - s), s);
      n = advance(n, s, births * exp(level + births_sd * births_z[t]), A);
      real shock_sd = sqrt(log1p((binomial_variance + 2 * n[1]) / square(sum(n))));
      log_size = standardised ? log(sum(n)) + shock_sd * size_or_shock[g, t + 1] : size_or_shock[g, t + 1];
    }
  }
}
