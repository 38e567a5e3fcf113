export const STYLE: string = `
:root {
  color-scheme: light dark;
  --page: light-dark(#f4f6f9, #10141a); --card: light-dark(#fff, #1a2029); --rule: light-dark(#e2e6ec, #2b333f);
  --ink: light-dark(#18202b, #e6eaf0); --faint: light-dark(#5f6b7b, #98a3b3); --accent: light-dark(#2563eb, #6ea0ff);
  --good: light-dark(#11773f, #56d18a); --warn: light-dark(#9a5b00, #f0b24a); --bad: light-dark(#c02626, #ff8080);
}
* { box-sizing: border-box; }
body { max-width: 1200px; margin: auto; padding: 24px; display: grid; gap: 16px; grid-template-columns: minmax(0, 1fr);
  background: var(--page); color: var(--ink); font: 14px/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums; }
header, .heading { display: flex; flex-wrap: wrap; align-items: baseline; gap: 4px 16px; }
#link, #legend { margin-left: auto; }
h1 { margin: 0; font-size: 22px; }
h2 { margin: 0 0 6px; font-size: 14px; font-weight: 600; }
section { min-width: 0; padding: 16px 18px; background: var(--card); border: 1px solid var(--rule); border-radius: 10px; }
#summary, .pair { display: grid; gap: 16px; grid-template-columns: repeat(auto-fit, minmax(200px, 1fr)); }
.pair { grid-template-columns: repeat(auto-fit, minmax(min(100%, 480px), 1fr)); }
#summary h2 { margin: 0; color: var(--faint); font-weight: 500; }
.figure { font-size: 28px; font-weight: 650; }
.faint { color: var(--faint); font-size: 13px; }
.problem { color: var(--bad); font-size: 13px; }
#alerts { display: grid; gap: 8px; }
#alerts:empty { display: none; }
.alert { padding: 10px 18px; border: 1px solid; border-radius: 10px; color: var(--bad); background: var(--card); }
#nodes, #tiers, #tasks { max-height: 480px; overflow: auto; }
table { width: 100%; border-collapse: collapse; }
th { color: var(--faint); font-size: 12px; font-weight: 500; text-align: left; }
td { border-top: 1px solid var(--rule); white-space: nowrap; }
td, th { padding: 8px 16px 8px 0; }
td:first-child { min-width: 140px; white-space: pre-wrap; overflow-wrap: anywhere; }
td:last-child { width: 270px; padding-right: 0; }
code { font: 13px ui-monospace, monospace; }
.badge { padding: 2px 10px; border-radius: 99px; font-size: 12px; font-weight: 600; color: var(--faint);
  background: color-mix(in srgb, currentColor 12%, transparent); }
.live, .up, .completed { color: var(--good); }
.self, .running { color: var(--accent); }
.slow { color: var(--warn); }
.down, .refused, .failed { color: var(--bad); }
.meter { display: grid; grid-template-columns: minmax(60px, 1fr) 150px; align-items: center; gap: 8px;
  color: var(--faint); font-size: 13px; text-align: right; }
progress { appearance: none; width: 100%; height: 8px; border: 0; border-radius: 4px; overflow: hidden;
  background: var(--rule); }
progress::-webkit-progress-bar { background: var(--rule); }
progress::-webkit-progress-value { background: var(--accent); }
progress::-moz-progress-bar { background: var(--accent); }
svg { display: block; width: 100%; margin-top: 8px; }
svg line { stroke: var(--rule); }
svg text { fill: var(--faint); font-size: 12px; }
svg rect { fill: var(--source); }
#legend { display: flex; flex-wrap: wrap; gap: 4px 18px; color: var(--faint); font-size: 13px; }
#legend b { color: var(--ink); font-weight: 500; }
#legend span::before { content: ''; display: inline-block; width: 10px; height: 10px; margin-right: 6px;
  border-radius: 3px; background: var(--source); }
.passthrough { --source: #0f9d76; }
.memory { --source: #7fd1ae; }
.disk { --source: #9b7fe6; }
.peer { --source: #3b82f6; }
.bucket { --source: #f59e0b; }
@media (max-width: 700px) {
  body { padding: 12px; }
  #summary { grid-template-columns: 1fr 1fr; }
  .meter { grid-template-columns: 1fr; gap: 2px; white-space: normal; }
  td:first-child { min-width: 120px; }
  #tasks tr > :nth-child(2) { display: none; }
}
`;
