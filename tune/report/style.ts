import { Markup } from './html.js';

export const style = new Markup(`<style>
:root { color-scheme: light dark; --page: #f4f5f8; --card: #fff; --ink: #1a2130; --quiet: #5a6475; --line: #e1e4eb;
  --bar: #9aa3b2; --accent: #1f6fd0; --warning: #c97a00; --notes: #fff7e3 }
@media (prefers-color-scheme: dark) {
  :root { --page: #11141b; --card: #1a1f29; --ink: #e7eaf0; --quiet: #a0a9b9; --line: #303746;
    --bar: #6b7587; --accent: #6cabf7; --warning: #e5a93c; --notes: #2b2414 }
}
* { box-sizing: border-box }
body { max-width: 62rem; margin: auto; padding: 2rem clamp(.6rem, 3vw, 1.5rem); background: var(--page);
  color: var(--ink); font: 15px/1.5 system-ui, sans-serif; overflow-wrap: anywhere }
h1 { margin: .2rem 0; font-size: clamp(1.5rem, 5vw, 2.2rem); line-height: 1.2 }
h2 { margin: 2rem 0 0; font-size: 1.3rem }
h3, .notes h2 { margin: 0; font-size: 1.05rem }
p, ul { margin: .3rem 0 0 }
ul { padding-left: 1.2rem }
a, summary, .tuned b { color: var(--accent) }
small, .quiet, figcaption, th, .scale { color: var(--quiet); font-size: .85rem; font-weight: normal }
.card { margin-top: 1rem; padding: 1rem clamp(.7rem, 2vw, 1.2rem); border: 1px solid var(--line); border-radius: 10px;
  background: var(--card); break-inside: avoid }
.notes { border-color: var(--warning); border-left-width: 5px; background: var(--notes) }
.summary { display: grid; gap: 0 1rem; grid-template-columns: repeat(auto-fit, minmax(min(16rem, 100%), 1fr)) }
.bar { display: grid; grid-template-columns: 1fr auto; margin: .5rem 0 .7rem }
.bar i { display: block; grid-column: 1 / -1; height: 8px; border-radius: 4px; background: var(--line) }
.bar i i { background: var(--bar) }
.tuned i i { background: var(--accent) }
.scroll { overflow-x: auto }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .4rem; text-align: right; white-space: nowrap }
td { border-top: 1px solid var(--line) }
tr > :nth-child(-n + 2) { text-align: left }
tr > :nth-child(2) { width: 60%; white-space: normal; overflow-wrap: normal }
summary { cursor: pointer }
.figures { display: grid; gap: 1rem 2rem; grid-template-columns: 1fr 1fr; margin: .8rem 0 }
figure { min-width: 0; margin: 0 }
.plot { display: block; width: 100% }
.plot text { fill: var(--quiet); font-size: 10.5px; text-anchor: middle }
.plot .end { text-anchor: end }
.grid { stroke: var(--line) }
.axis { stroke: var(--bar) }
.point { stroke: var(--card); stroke-width: .7 }
.ring { fill: none; stroke: var(--ink); stroke-width: 2 }
.key { display: inline-flex; align-items: center; gap: 2px; margin-right: .5rem; vertical-align: bottom }
.key svg { flex: none; width: 18px }
.key .ring { scale: .75 }
.maps { display: grid; gap: .6rem; grid-template-columns: 1fr 1fr }
.maps img { display: block; width: 100%; aspect-ratio: 1; image-rendering: pixelated }
.scale { display: flex; flex-wrap: wrap; justify-content: space-between; margin: .6rem 0 .4rem }
.scale img { width: 100%; height: 8px }
@media (max-width: 44rem) {
  .figures { grid-template-columns: 1fr }
  table, th, td small { font-size: .75rem }
  th, td { padding-inline: .2rem }
  th { white-space: normal; overflow-wrap: normal }
  td small { display: block }
}
</style>`);
