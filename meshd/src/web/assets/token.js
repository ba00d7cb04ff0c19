// Making the token for a new spell of the daemon's listening, as web/tokens.rs describes. Browsers give their own
// SHA-256 only to localhost and HTTPS, and this page is also opened across the mesh.

/** @type {number[]} */
const PRIMES = [];
for (let n = 2; PRIMES.length < 64; n++) if (PRIMES.every((prime) => n % prime)) PRIMES.push(n);

/** @param {number} root */
const fraction = (root) => ((root % 1) * 2 ** 32) | 0;
/** @param {number} word @param {number[]} counts */
const rotations = (word, ...counts) => counts.reduce((sum, n) => sum ^ ((word >>> n) | (word << (32 - n))), 0);

/** The first half of the SHA-256 (FIPS 180-4) of both. Each has 32 hexadecimal digits. @param {string} key @param {string} nonce */
export function tokenFor(key, nonce) {
  const w = ((key + nonce).match(/.{8}/g) ?? []).map((word) => parseInt(word, 16));
  w.push(1 << 31, 0, 0, 0, 0, 0, 0, 256);
  const initial = PRIMES.slice(0, 8).map((prime) => fraction(Math.sqrt(prime)));
  let [a, b, c, d, e, f, g, h] = initial;
  PRIMES.forEach((prime, t) => {
    const [far, near] = [w[t - 15], w[t - 2]];
    w[t] ??=
      (w[t - 16] + (rotations(far, 7, 18) ^ (far >>> 3)) + w[t - 7] + (rotations(near, 17, 19) ^ (near >>> 10))) | 0;
    const first = h + rotations(e, 6, 11, 25) + ((e & f) ^ (~e & g)) + fraction(Math.cbrt(prime)) + w[t];
    const second = rotations(a, 2, 13, 22) + ((a & b) ^ (a & c) ^ (b & c));
    [a, b, c, d, e, f, g, h] = [(first + second) | 0, a, b, c, (d + first) | 0, e, f, g];
  });
  return [a, b, c, d].map((word, at) => ((word + initial[at]) >>> 0).toString(16).padStart(8, "0")).join("");
}
