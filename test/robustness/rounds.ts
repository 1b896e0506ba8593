import { seeded } from '../support/random.js';

const [factor, firstSeed] = [Number(process.env.ATTNPACK_ROUNDS ?? 1), Number(process.env.ATTNPACK_SEED ?? 0)];

/** Mocha's time for a test, which grows with the rounds. */
export const timeout = 120_000 * factor;

/** Runs `check` on `count` seeds, times ATTNPACK_ROUNDS, from ATTNPACK_SEED on. A failure names its seed. */
export async function forSeeds(count, check) {
  for (let seed = firstSeed; seed < firstSeed + count * factor; seed++) {
    try {
      await check(randomChoices(seed));
    } catch (cause) {
      throw new Error(`it fails with ATTNPACK_SEED=${seed}`, { cause });
    }
  }
}

export const itHolds = (title, count, check) => it(title, () => forSeeds(count, check)).timeout(timeout);

function randomChoices(seed) {
  const random = seeded(seed);
  const some = (least, most, make) => Array.from({ length: random.integer(least, most) }, (_, at) => make(at));
  return {
    ...random,
    some,
    chance: (probability) => random.uniform() < probability,
    /** Runs one of these functions. Those that are false are left out. */
    either: (...ways) => random.pick(ways.filter(Boolean))(),
    bytes: (least, most) => Buffer.from(some(least, most, () => random.integer(0, 255))),
    shuffled: (items) =>
      items
        .map((item) => [random.uniform(), item])
        .sort(([a], [b]) => a - b)
        .map(([, item]) => item),
  };
}
