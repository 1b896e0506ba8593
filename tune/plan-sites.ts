// Which sites a plan's indices stand for.
import { isDeepStrictEqual } from 'node:util';
import type { Model } from '../builder/model.js';
import { InputError } from '../common/errors.js';
import { isExact } from '../ops/core/definition.js';
import { findOperator } from '../ops/index.js';
import { type Choice, refusalOf } from '../rewriter/choice.js';
import { type Findings, findLegacySites } from '../rewriter/find.js';
import { findSitesInCopy } from '../rewriter/replace.js';
import { apply, type Choices, type Rewritten } from '../rewriter/rewrite.js';
import type { Site } from '../rewriter/site.js';

/** `tensors` identifies the site of each index. */
export function rewriteByTensor(model: Model, choices: Choices, tensors?: readonly string[]): Rewritten {
  const findings = findSitesInCopy(model);
  return apply(model, findings, renumbered(choices, tensors ?? findings.tensors, findings));
}

/**
 * Format 1 has the indices of the legacy search. If a site is read differently today, in a way that matters to its
 * choice, the whole model is read as it was then, since that is what the plan was confirmed with.
 */
export function rewriteAsFormat1(model: Model, choices: Choices): Rewritten {
  const findings = findSitesInCopy(model);
  const legacy = findings.legacyTensors.length ? findSitesInCopy(model, findLegacySites) : undefined;
  const tensors = [...new Set([...findings.legacyTensors, ...findings.tensors])];
  const changed = [...choices.keys()].find((index) => {
    const before = legacy?.sites[index];
    return (
      before && !servesAlike(before, findings.sites[findings.tensors.indexOf(tensors[index])], choices.get(index)!)
    );
  });
  if (!legacy || changed === undefined) return apply(model, findings, renumbered(choices, tensors, findings));

  const newer = [...choices.keys()].find((index) => index >= legacy.sites.length && index < tensors.length);
  if (newer !== undefined) {
    throw new InputError(
      `the plan cannot be followed: site ${changed} must be read as the attnpack that wrote version 1 read it, ` +
        `which had no site ${newer}; take one of them out of the plan, or tune the model again`,
    );
  }
  const result = apply(model, legacy, choices);
  const warning =
    `The plan has version 1, and site ${changed} is read as it was then: sizes in the model's value_info are ` +
    `believed, and the answers may be wrong for inputs that do not have them. Tune the model again to avoid that.`;
  return { ...result, warnings: [warning, ...result.warnings] };
}

function servesAlike(before: Site, now: Site | undefined, choice: Choice): boolean {
  if (!now || refusalOf(now, choice)) return false;
  if (isExact(findOperator(choice.op), choice.set)) return true;
  // A size that is merely not known is read at run time, but the heads must be told from the batch in the same way.
  const reading = ({ traits, attributes, sizes }: Site): unknown => [
    traits,
    attributes,
    [sizes.heads, sizes.keyHeads].map((count) => count === 1),
  ];
  return isDeepStrictEqual(reading(before), reading(now));
}

/** The choices by today's indices. */
function renumbered(choices: Choices, tensors: readonly string[], findings: Findings): Choices {
  const indexOf = (planned: number): number => {
    const tensor = tensors[planned];
    if (tensor === undefined) {
      const known = tensors.length ? `sites 0 to ${tensors.length - 1}` : 'none';
      throw new InputError(`the plan cannot be followed: there is no site ${planned}; it can name ${known}`);
    }
    const index = findings.tensors.indexOf(tensor);
    if (index >= 0) return index;
    throw new InputError(
      `the plan cannot be followed: its site ${planned} makes "${tensor}", where this attnpack finds no attention; ` +
        'take that site out of the plan, or tune the model again',
    );
  };
  return new Map([...choices].map(([planned, choice]) => [indexOf(planned), choice]));
}
