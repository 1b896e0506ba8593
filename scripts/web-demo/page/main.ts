import { inspect, type Model, rewrite, type SiteReport, type Skipped } from '../../../index.js';
import { benchmark } from './benchmark.js';
import { compare } from './compare.js';
import {
  clear,
  type Content,
  count,
  download,
  find,
  h,
  note,
  onSubmit,
  perform,
  table,
  timingTable,
  warning,
} from './dom.js';
import { chosenOperator, showOperators } from './operators.js';
import { adapter } from './sessions.js';
import { examples, fromFiles, type Source } from './sources.js';

let source: Source;
let rewritten: Model;

const leftAlone = ({ node, reason }: Skipped): HTMLElement => warning(`Left as it is, "${node}": ${reason}.`);

function hide(...sections: string[]): void {
  for (const section of sections) {
    clear(section);
    find(section).hidden = true;
  }
}

function siteRow(site: SiteReport): Content[] {
  const { index, node, spelling, heads, keyHeads, channels, type } = site;
  const traits = (['causal', 'window', 'padding', 'mask', 'bias', 'cache'] as const).filter((trait) => site[trait]);
  const box = h('input', { type: 'checkbox', checked: true, value: `${index}`, ariaLabel: `Rewrite site ${index}` });
  const allHeads = heads === keyHeads ? `${heads}` : `${heads} on ${keyHeads}`;
  return [
    h('label', {}, box, ` ${index}`),
    h('code', {}, node),
    spelling,
    allHeads,
    `${channels}`,
    type,
    traits.join(', ') || '–',
  ];
}

function open(load: () => Promise<Source>): void {
  hide('#rewrite', '#compare');
  void perform('#model', 'Reading the model…', async () => {
    source = await load();
    const { sites, skipped } = inspect(source.model);
    showOperators(sites);
    find('#rewrite').hidden = !sites.length;
    const headings = ['Site', 'Node', 'Spelling', 'Heads', 'Channels', 'Type', 'Traits'];
    return [
      h('p', {}, h('strong', {}, source.name), ` has ${count(sites.length, 'attention site')}.`),
      ...(sites.length ? [table(headings, sites.map(siteRow))] : []),
      ...skipped.map(leftAlone),
    ];
  });
}

const [drop, picker] = [find('#drop'), find<HTMLInputElement>('#files')];

function openFiles(list: FileList | null | undefined): void {
  const files = [...(list ?? [])];
  picker.value = '';
  if (files.length && !drop.parentElement!.inert) open(() => fromFiles(files));
}

picker.onchange = () => openFiles(picker.files);
// A drop anywhere counts, as the browser would otherwise leave the page for the file.
for (const type of ['dragover', 'dragleave', 'drop'] as const) {
  addEventListener(type, (event) => {
    event.preventDefault();
    drop.classList.toggle('over', type === 'dragover');
    if (type === 'drop') openFiles(event.dataTransfer?.files);
  });
}
drop.after(
  ...examples.map(({ title, about, load }) =>
    h('button', { className: 'choice', onclick: () => open(load) }, h('strong', {}, title), h('span', {}, about)),
  ),
);

onSubmit('#rewrite', 'Rewriting…', async (form) => {
  hide('#compare');
  const ticked = [...document.querySelectorAll<HTMLInputElement>('#model td :checked')].map(({ value }) =>
    Number(value),
  );
  const { model, sites, skipped, warnings } = rewrite(source.model, { ...chosenOperator(form), sites: ticked });
  const remarks = [...warnings.map(warning), ...skipped.map(leftAlone)];
  if (!sites.length) return [warning('No site was rewritten.'), ...remarks];
  rewritten = model;
  find('#compare').hidden = false;
  return [
    h(
      'p',
      {},
      `Rewrote ${count(sites.length, 'site')} to ${sites[0].op}. The file runs on ONNX Runtime 1.30 or later.`,
    ),
    ...remarks,
    ...source.externalData.map(({ path }) => note(`Its weights are still in "${path}": keep the two together.`)),
    download(`${source.name.replace(/\.onnx$/i, '')}.${sites[0].op}.onnx`, model.encode() as BlobPart),
  ];
});

onSubmit('#compare', 'Running…', (form) =>
  compare(source, rewritten, Number(form.get('tokens')), Number(form.get('runs'))),
);

const softwareCaveat = 'a software adapter, whose times say nothing of a real GPU';

onSubmit(
  '#benchmark',
  adapter?.software ? 'Measuring… In software, this can take minutes.' : 'Measuring…',
  async (form) => {
    if (!adapter) throw new Error('The benchmark needs WebGPU, which this browser does not offer.');
    const [tokens, heads, channels, runs] = ['tokens', 'heads', 'channels', 'runs'].map((name) =>
      Number(form.get(name)),
    );
    const figures = await benchmark({ tokens, heads, channels, runs });
    const { name, software } = figures.adapter;
    return [
      timingTable(figures.results),
      software ? warning(`Measured on ${name}, ${softwareCaveat}.`) : note(`Measured on ${name}.`),
      ...(figures.results[0].error < 1e-2
        ? []
        : [
            warning(
              "ONNX Runtime's operator gives wrong answers on this adapter, so its time may not be that of the whole work.",
            ),
          ]),
      note('The inputs are random and have no clusters, which is the worst case for the error of GroupSoftmax.'),
      download('attnpack-benchmark.json', JSON.stringify(figures, undefined, 2)),
    ];
  },
);

find('#adapter').classList.toggle('warning', !adapter || adapter.software);
find('#adapter').textContent = adapter
  ? `WebGPU on ${adapter.name}${adapter.software ? `: ${softwareCaveat}` : ''}`
  : 'No WebGPU: the portable bodies will run, in WebAssembly';
