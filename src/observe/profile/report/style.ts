export const STYLE = `
:root { color-scheme: light dark; --page: #f6f6f3; --card: #fff; --ink: #1b1d22; --faint: #666b76; --line: #e3e3df;
  --well: #f1f1ed; --red: #cf3f2f; --red-wash: #fcecea; --green: #17754a; --green-wash: #ebf6f0;
  --orange: #e8743b; --blue: #3b7dd8; --teal: #1fa08d; --violet: #8d62d4; --gold: #d1a416; --grey: #a3a7b0 }
@media (prefers-color-scheme: dark) { :root { --page: #111317; --card: #1a1d23; --ink: #e8e9ec; --faint: #9ba1ad;
  --line: #2c3038; --well: #252932; --red: #ff8172; --red-wash: #38201e; --green: #62d19b; --green-wash: #172a22;
  --orange: #f28c57; --blue: #5f9df0; --teal: #3cc2ad; --violet: #ac88ec; --gold: #e0bb43; --grey: #666c78 } }
* { box-sizing: border-box; margin: 0 }
html { scroll-padding-top: 64px }
body { background: var(--page); color: var(--ink); font: 14px/1.5 Inter, system-ui, sans-serif }
code { font: 0.92em ui-monospace, "SF Mono", Menlo, Consolas, "DejaVu Sans Mono", monospace }
code, h3, p, li, td b, td .faint, .legend { overflow-wrap: anywhere }
b, h1, h2, h3 { font-weight: 600 }
h1 { font-size: 26px; letter-spacing: -0.02em }
h2 { font-size: 18px; letter-spacing: -0.01em }
h3 { font-size: 15px }
nav { position: sticky; top: 0; z-index: 3; background: var(--card); border-bottom: 1px solid var(--line) }
nav div, main { max-width: 1160px; margin: auto; padding: 12px 24px }
nav div { display: flex; gap: 22px; overflow-x: auto; white-space: nowrap }
nav b { margin-right: auto }
nav a { color: var(--faint); text-decoration: none }
nav a:hover { color: var(--ink) }
main { padding-block: 28px 64px }
section { margin-top: 34px }
.note, .faint, .empty, summary { color: var(--faint); font-weight: 400 }
.card { margin-top: 12px; background: var(--card); border: 1px solid var(--line); border-radius: 10px }
.empty, .warning, .chart, .timeline { padding: 16px 20px }
.warning { border-color: var(--gold) }
summary { margin-top: 12px; cursor: pointer }
.lock, .rank-0 { background: var(--orange) }
.mutex, .rank-3 { background: var(--violet) }
.logSync, .rank-1 { background: var(--blue) }
.pageRead, .rank-2 { background: var(--teal) }
.rank-4 { background: var(--gold) }
.other { background: var(--grey) }
.part-await, .part-otherProcess { background: var(--orange) }
.part-work { background: var(--gold) }
.part-eventLoop { background: var(--violet) }
.part-database { background: var(--teal) }
.part-commit { background: var(--blue) }
.part-deadlock { background: var(--red) }
.part-preempted { background: var(--grey) }
.part-recording { background: var(--green) }
.part-unknown { background: repeating-linear-gradient(135deg, var(--grey) 0 2px, var(--well) 2px 4px) }

.tiles { display: grid; grid-template-columns: repeat(auto-fit, minmax(150px, 1fr)); margin-top: 18px; overflow: hidden }
.tiles div { padding: 14px 18px; box-shadow: -1px -1px var(--line); color: var(--faint); font-size: 13px }
.tiles b { display: block; color: var(--ink); font-size: 24px; letter-spacing: -0.02em }
.tiles i, .legend i { display: inline-block; width: 9px; height: 9px; margin-right: 7px; border-radius: 2px }

.finding { position: relative; padding: 16px 20px 16px 60px }
.finding p { margin-top: 4px }
.rank { position: absolute; left: 20px; top: 15px; width: 26px; border-radius: 50%; background: var(--red-wash);
  color: var(--red); font-weight: 600; line-height: 26px; text-align: center }
.finding .remedy { margin-top: 10px; padding: 9px 14px; border-radius: 7px; background: var(--green-wash) }
.remedy b { margin-right: 6px; color: var(--green) }

.stack { margin-top: 8px; padding: 0 0 0 12px; border-left: 2px solid var(--line); list-style: none; color: var(--faint);
  font-size: 13px; font-weight: 400 }
.stack .business { color: var(--ink); font-weight: 600 }

.table { overflow-x: auto }
table { width: 100%; min-width: 760px; border-collapse: collapse; font-variant-numeric: tabular-nums }
th { color: var(--faint); font-size: 12px; font-weight: 500; text-align: left; white-space: nowrap }
th, td { padding: 8px 12px }
td, .show-more { border-top: 1px solid var(--line) }
th:first-child, td:first-child { padding-left: 20px }
td .faint { margin-left: 4px; font-size: 12px }
.number { width: 84px; text-align: right; white-space: nowrap }
.bar { width: 190px; padding-inline: 20px }
.bar div { display: grid; grid-template-columns: 1fr 48px; align-items: center; text-align: right; color: var(--faint) }
.track { height: 8px; border-radius: 4px; background: var(--well); overflow: hidden }
.track i { display: block; height: 100% }
.parts { display: flex; margin-top: 5px }
.split { width: 250px }
.split small { display: block; margin-top: 2px; color: var(--faint); font-size: 12px; line-height: 1.3 }
td summary { margin: 0; color: var(--ink) }
.number .faint { margin: 0; font-size: inherit }
.table + .legend { margin-top: 8px; color: var(--faint) }
.show-more { display: block; padding: 8px 20px; color: var(--faint); cursor: pointer }
.show-more input { vertical-align: -2px }
.table:not(:has(:checked)) .more { display: none }

.legend { display: flex; flex-wrap: wrap; gap: 4px 18px; font-size: 13px }
.plot { position: relative; height: 170px; margin: 20px 0 0 40px }
.plot u { position: absolute; left: 0; right: 0; border-top: 1px solid var(--line); text-decoration: none }
.plot u span { position: absolute; right: calc(100% + 8px); top: -9px }
.columns { position: absolute; inset: 0; display: flex }
.columns div { display: flex; flex-direction: column-reverse; border-right: 1px solid transparent }
.columns div:hover { background: var(--well) }
.axis { position: relative; height: 22px }
.chart .axis { margin-left: 40px }
.axis span { position: absolute; padding: 5px 0 0 4px; border-left: 1px solid var(--line); white-space: nowrap }
.axis span, .plot u span, .thread h4 { color: var(--faint); font-size: 11px; font-weight: 500 }

.flame { padding: 16px 20px; overflow-x: auto }
.flame > div { min-width: 700px }
.flame div { display: flex; flex: none; align-items: flex-start; min-width: 0 }
.flame .frame { flex-direction: column; align-items: stretch }
.frame > span { height: 22px; margin: 0 1px 1px 0; border-radius: 3px; overflow: hidden; color: #111317; font-size: 12px;
  line-height: 22px; text-indent: 6px; text-overflow: ellipsis; white-space: nowrap }
.frame > .call { box-shadow: inset 0 0 0 22px #fff6 }
.frame > .object { background: var(--well); color: var(--ink) }
.frame > .head { box-shadow: inset 0 0 0 22px #fff2; font-weight: 600 }
.frame > span:hover { outline: 2px solid var(--ink); outline-offset: -2px }

.controls { display: flex; gap: 16px; align-items: center; justify-content: space-between; margin-bottom: 8px }
.zooms { display: flex; flex: none; padding: 2px; border-radius: 7px; background: var(--well); font-size: 12px }
.zooms label { padding: 2px 10px; border-radius: 5px; color: var(--faint); cursor: pointer }
.zooms label:has(:checked) { background: var(--card); color: var(--ink) }
.zooms label:has(:focus-visible) { outline: 2px solid var(--blue) }
.zooms input { position: absolute; opacity: 0 }
.scroller { overflow-x: auto }
.canvas { width: calc(100% * var(--zoom, 1)); overflow: clip }
.timeline .axis { display: none }
${[1, 4, 16, 64]
  .map((zoom) => `.timeline:has(#zoom-${zoom}:checked) { --zoom: ${zoom}; .zoom-${zoom} { display: block } }`)
  .join('\n')}
.thread { padding: 4px 0 8px; border-bottom: 1px solid var(--line) }
.thread h4 { position: sticky; left: 0; width: max-content; margin-bottom: 3px }
.lane, .marks { position: relative; height: 9px }
.lane { height: 6px }
.lane i { position: absolute; height: 4px; min-width: 1px; border-radius: 1px }
.holding { height: 14px }
.holding i { height: 12px; box-shadow: inset -1px 0 var(--card); min-width: 2px }
.lane i:hover { z-index: 1; outline: 2px solid var(--ink) }
.marks i { position: absolute; width: 9px; height: 9px; margin-left: -4px }
.marks i, .legend .mark { background: var(--red); clip-path: polygon(0 0, 100% 0, 50% 100%) }

.deadlock { display: grid; grid-template-columns: minmax(0, 428px) 1fr; gap: 32px; align-items: center; padding: 16px 20px }
.deadlock h3 .faint { margin-left: 8px; font-size: 13px }
.deadlock ol { padding: 0; list-style: none }
.deadlock li { margin-top: 9px }
.deadlock li .faint { font-size: 13px }
.tag { padding: 1px 8px; border-radius: 9px; background: var(--red-wash); color: var(--red); font-size: 12px }
polyline { fill: none; stroke: var(--grey); stroke-width: 1.5 }
path { fill: var(--grey) }
rect { fill: var(--well); stroke: var(--line) }
.victim rect { fill: var(--red-wash); stroke: var(--red) }
text { fill: var(--ink); text-anchor: middle }
text.name { font-size: 13px; font-weight: 600 }
text.id { fill: var(--faint); font-size: 10px }
text.edge { font: 12px ui-monospace, Menlo, Consolas, "DejaVu Sans Mono", monospace; stroke: var(--card);
  stroke-width: 10px; stroke-linejoin: round; paint-order: stroke }
@media (max-width: 820px) { .deadlock { grid-template-columns: 1fr; gap: 8px } nav div, main { padding-inline: 14px } }
`
