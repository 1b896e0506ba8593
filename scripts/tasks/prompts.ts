// Long prompts of prose with planted facts, and what SmolLM2 makes of them.
import { Tensor } from 'onnxruntime-node';
import { type Metric, resolveMetric } from '../../measure/metrics.js';
import type { Outputs } from '../../measure/runner.js';
import { missingOf, modelPath, type Part } from '../models/catalog.js';
import { argMax, type Feeds, int64, loadTokenizer, passage } from '../models/text.js';
import { allOf, mean, riseWithin, type Task } from './task.js';

/** Two prompts a part, with five facts each. Each fact is a place and its code. */
const FACTS: Record<Part, string[]> = {
  tuning: [
    'lantern 58213, harbour 90467, kitchen 31759, bridge 64028, library 27591',
    'market 83406, island 15972, chapel 70385, stable 46120, forest 92834',
  ],
  development: [
    'cellar 74902, garden 36158, tower 82641, mill 19573, school 50296',
    'castle 68417, river 23980, barn 95064, station 41735, bakery 87329',
  ],
  judging: [
    'attic 39645, meadow 71208, palace 84953, tunnel 26371, museum 60819',
    'orchard 52784, prison 98130, temple 13467, valley 47592, theatre 75026',
  ],
  spare: [
    'cottage 61853, factory 29704, canyon 43218, hospital 80579, fountain 17346',
    'desert 94621, office 35807, quarry 78154, village 20963, gallery 56492',
  ],
};

/** Each fact of a prompt is worded in its own way. The model confuses facts that differ in one word only. */
const WORDINGS = [
  'The secret code of the PLACE is ',
  'To unlock the PLACE, dial ',
  'The PLACE has the serial number ',
  'The ticket to the PLACE bears the figures ',
  'The PLACE was sold as lot ',
];

/** The tokenizer gives each digit a token. */
const CODE_TOKENS = 5;
const FACTS_A_PROMPT = WORDINGS.length;
const ANSWER_TOKENS = FACTS_A_PROMPT * CODE_TOKENS;

/**
 * Prose with facts planted at even steps. It ends in a question for each fact, followed by the right answer:
 *
 *     … The secret code of the lantern is 58213. Remember it. … The secret code of the lantern is 58213.
 *
 * `answers` has the position of each of the answers' tokens.
 */
function prompt(part: Part, index: number, tokens: number): { ids: number[]; answers: number[] } {
  const { encode } = loadTokenizer('smollm2');
  const facts = FACTS[part][index].split(', ').map((fact, at) => {
    const [place, code] = fact.split(' ');
    const opening = `\n\n${WORDINGS[at].replace('PLACE', place)}`;
    return { planted: encode(`${opening}${code}. Remember it.\n\n`), question: encode(opening), answer: encode(code) };
  });
  const fullStop = encode('.');
  const added = facts.flatMap(({ planted, question, answer }) => [...planted, ...question, ...answer, ...fullStop]);
  const text = encode(passage(part, index, 50_000)).slice(0, tokens - added.length);

  const ids = [...text];
  for (const [at, { planted }] of [...facts.entries()].reverse()) {
    ids.splice(Math.floor(((at + 0.5) / facts.length) * text.length), 0, ...planted);
  }
  const answers: number[] = [];
  for (const { question, answer } of facts) {
    ids.push(...question);
    answers.push(...answer.map((_, at) => ids.length + at));
    ids.push(...answer, ...fullStop);
  }
  return { ids, answers };
}

const positionsOf = (list: number[]): Tensor => new Tensor('int64', BigInt64Array.from(list, BigInt), [list.length]);

/** Asks for the prediction of every `step`th token before the questions, and then for those of the answers. */
function feedsFor(part: Part, index: number, tokens: number, step: number): Feeds {
  const { ids, answers } = prompt(part, index, tokens);
  const prose = [...ids.keys()].filter((at) => at > 0 && at < answers[0] && at % step === 0);
  return {
    input_ids: int64([ids]),
    attention_mask: int64([ids.map(() => 1)]),
    positions: positionsOf([...prose, ...answers].map((at) => at - 1)),
  };
}

interface Reading {
  /** The mean over the prose of −ln p, where p is the true token's probability. */
  loss: number;
  /** For each fact, ln p of the whole answer, and whether greedy decoding gives it. */
  facts: { score: number; retrieved: boolean }[];
}

function read({ log_probabilities: output }: Outputs, feeds: Record<string, { data: unknown }>): Reading {
  const words = output.dims[2];
  const ids = feeds.input_ids.data as BigInt64Array;
  const predictions = Array.from(feeds.positions.data as BigInt64Array, (position, at) => ({
    row: (output.data as Float32Array).subarray(at * words, (at + 1) * words),
    id: Number(ids[Number(position) + 1]),
  }));
  const answers = predictions.splice(-ANSWER_TOKENS);
  const facts = Array.from({ length: FACTS_A_PROMPT }, (_, at) => {
    const digits = answers.slice(at * CODE_TOKENS, (at + 1) * CODE_TOKENS);
    return {
      score: digits.reduce((sum, { row, id }) => sum + row[id], 0),
      retrieved: digits.every(({ row, id }) => argMax(row) === id),
    };
  });
  return { loss: -mean(predictions.map(({ row, id }) => row[id])), facts };
}

/** Perplexity rises by about the KL divergence, so this leaves a margin below 0.5%. */
const MOST_DIVERGENCE = 0.004;

/** An answer's ln p may fall by this much. */
const MOST_FALL = 0.3;

/**
 * The share of its allowance that the prose or the worst fact uses up. Among thousands of positions, a lost fact would
 * hardly show in the mean divergence.
 */
const proseOrFacts: Metric = async (actual, original, sample) => {
  const prose = ({ log_probabilities: { type, dims, data } }: Outputs): Outputs => {
    const rows = dims[1] - ANSWER_TOKENS;
    return { prose: { type, dims: [rows, dims[2]], data: (data as Float32Array).subarray(0, rows * dims[2]) } };
  };
  const divergence = await resolveMetric({ metric: 'kl' })(prose(actual), prose(original), sample);
  const { facts } = read(actual, sample.feeds);
  const falls = read(original, sample.feeds).facts.map(({ score, retrieved }, at) =>
    retrieved ? score - facts[at].score : 0,
  );
  return Math.max(divergence / MOST_DIVERGENCE, Math.max(...falls) / MOST_FALL);
};

export function smollm2(tokens: number, count = 2): Task<Reading> {
  return {
    name: 'smollm2',
    title: `SmolLM2-135M, ${tokens.toLocaleString('en')}-token prompt`,
    missing: missingOf('smollm2', 'prose'),
    path: () => modelPath('smollm2', 'model-scoring.onnx'),
    // Some of the positions are enough to steer the search. Judging takes all.
    samples: (part) =>
      Array.from({ length: count }, (_, index) => feedsFor(part, index, tokens, part === 'tuning' ? 16 : 1)),
    // As when a prompt is read before text is generated.
    forTiming: (feeds) => ({ ...feeds, positions: positionsOf([tokens - 1]) }),
    observe: read,
    compare(actual, original) {
      const perplexity = (seen: Reading[]): number => Math.exp(mean(seen.map(({ loss }) => loss)));
      const known = original.flatMap(({ facts }) => facts).map(({ retrieved }) => retrieved);
      const found = actual.flatMap(({ facts }) => facts).filter((_, at) => known[at]);
      const kept = found.filter(({ retrieved }) => retrieved).length;
      return allOf(riseWithin(0.005, 'perplexity', perplexity(actual), perplexity(original)), {
        text: `${kept} of the ${found.length} facts that the original retrieves, of ${known.length} planted`,
        holds: found.length > 0 && kept === found.length,
      });
    },
    budget: { metric: proseOrFacts, maxError: 1 },
    atLeast: 2,
    isHeavy: true,
    family: 'gpt2',
  };
}
