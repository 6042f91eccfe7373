//! Otmar Ertl's improved raw estimator, which is the one that Redis uses.

use std::f64::consts::LN_2;

use super::{REGISTER_COUNT, dense, observation::MAX_RANK};

const VALUES: usize = dense::MAX_VALUE as usize + 1;

/// How many registers hold each value.
pub struct Histogram([usize; VALUES]);

impl Default for Histogram {
    fn default() -> Self {
        Self([0; VALUES])
    }
}

impl Histogram {
    pub fn add(&mut self, value: u8, registers: usize) {
        self.0[usize::from(value)] += registers;
    }

    /// It is never negative.
    pub fn cardinality(&self) -> i64 {
        let all = REGISTER_COUNT as f64;
        let holding = |value: u8| self.0[usize::from(value)] as f64;
        let saturated = all * tau((all - holding(MAX_RANK)) / all);
        let used = (1..MAX_RANK).rfold(saturated, |sum, value| (sum + holding(value)) / 2.0);
        let harmonic_sum = used + all * sigma(holding(0) / all);
        (0.5 / LN_2 * all * all / harmonic_sum).round() as i64
    }
}

/// Corrects for empty registers: x + Σ x^(2^k) 2^(k-1), for k from 1.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (x, 0.5);
    converge(x, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// Corrects for saturated registers: (1 - x - Σ (1 - x^(2^-k))² 2^-k) / 3, for k from 1.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (x, 1.0);
    let sum = converge(1.0 - x, || {
        (root, weight) = (root.sqrt(), weight / 2.0);
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}

/// Adds terms, which tend to zero, until one makes no difference.
fn converge(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}
