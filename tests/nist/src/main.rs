//! Runs the 188 sub-tests of NIST SP 800-22 on each sequence of standard input, and judges each
//! sub-test over all the sequences as section 4.2 of that standard does.

use std::io::{self, Read};

use entropy::math::chi2_pvalue;
use entropy::nist::*;
use entropy::result::{ALPHA, TestResult};

const SEQUENCE_BITS: usize = 1 << 20;
const TEMPLATE_BITS: usize = 9;
const LEAST_UNIFORMITY: f64 = 0.0001;

type Bits = [u8; SEQUENCE_BITS];

/// The parameters are the defaults of NIST's own program.
fn sub_tests(bits: &Bits) -> Vec<TestResult> {
    let mut results = vec![
        frequency::frequency(bits),
        block_frequency::block_frequency(bits, 128),
        cumulative_sums::cumulative_sums_forward(bits),
        cumulative_sums::cumulative_sums_backward(bits),
        runs::runs(bits),
        longest_run::longest_run(bits),
        matrix_rank::matrix_rank(bits),
        spectral::spectral(bits),
        overlapping_template::overlapping_template(bits, TEMPLATE_BITS),
        universal::universal(bits),
        approximate_entropy::approximate_entropy(bits, 10),
        linear_complexity::linear_complexity(bits, 500),
    ];
    results.extend(serial::serial_both(bits, 16));
    results.extend(random_excursions::random_excursions_all(bits));
    results.extend(random_excursions_variant::random_excursions_variant_all(bits));
    for template in aperiodic_templates() {
        results.push(non_overlapping_template::non_overlapping_template_raw(bits, &template));
    }
    results
}

fn aperiodic_templates() -> impl Iterator<Item = [u8; TEMPLATE_BITS]> {
    (0..1_u16 << TEMPLATE_BITS)
        .map(|number| std::array::from_fn(|i| (number >> (TEMPLATE_BITS - 1 - i)) as u8 & 1))
        .filter(|bits: &[u8; TEMPLATE_BITS]| {
            (1..TEMPLATE_BITS).all(|shift| bits[shift..] != bits[..TEMPLATE_BITS - shift])
        })
}

/// Within three standard deviations of the expected share.
fn enough_passed(passed: usize, of: usize) -> bool {
    let margin = 3.0 * (ALPHA * (1.0 - ALPHA) / of as f64).sqrt();
    passed as f64 / of as f64 >= 1.0 - ALPHA - margin
}

/// How likely uniform p-values are to fill ten bins as unevenly as these.
fn uniformity(p_values: &[f64]) -> f64 {
    let mut bins = [0.0; 10];
    p_values.iter().for_each(|p| bins[((p * 10.0) as usize).min(9)] += 1.0);
    let expected = p_values.len() as f64 / 10.0;
    chi2_pvalue(bins.iter().map(|count| (count - expected).powi(2) / expected).sum(), 9)
}

fn main() -> io::Result<()> {
    let Some(Ok(sequences @ 1..)) = std::env::args().nth(1).map(|text| text.parse::<u32>()) else {
        return Err(io::Error::other("give the number of sequences to read, of 128 KiB each"));
    };
    let mut tallies: Vec<(&str, Vec<f64>)> = Vec::new();
    let mut bytes = vec![0; SEQUENCE_BITS / 8];
    for _ in 0..sequences {
        io::stdin().read_exact(&mut bytes)?;
        let bits: Vec<u8> =
            bytes.iter().flat_map(|byte| (0..8).rev().map(move |i| byte >> i & 1)).collect();
        let results = sub_tests(bits[..].try_into().expect("eight bits to a byte"));
        tallies.resize(results.len(), Default::default());
        for ((name, p_values), result) in tallies.iter_mut().zip(results) {
            *name = result.name.trim_start_matches("nist::");
            // The excursion tests do not apply to a walk that seldom returns to zero.
            p_values.extend((!result.skipped()).then_some(result.p_value));
        }
    }
    println!("number\tsub-test\tpassed\tof\tleast p\tuniformity\tverdict");
    for (number, (name, p_values)) in (1..).zip(tallies) {
        let passed = p_values.iter().filter(|&&p| p >= ALPHA).count();
        let of = p_values.len();
        let least = p_values.iter().copied().fold(f64::NAN, f64::min);
        let uniformity = uniformity(&p_values);
        let sound = enough_passed(passed, of) && uniformity >= LEAST_UNIFORMITY;
        let verdict = if sound { "PASSED" } else { "FAILED" };
        println!("{number}\t{name}\t{passed}\t{of}\t{least:.6}\t{uniformity:.6}\t{verdict}");
    }
    Ok(())
}
