import { hash } from 'node:crypto';
import * as chart from './chart.ts';
import * as dom from './dom.ts';
import * as poll from './poll.ts';
import { STYLE } from './style.ts';
import * as views from './views.ts';

/**
 * The browser's modules are sent as the source of their functions, so they are type-checked and need no build of their own.
 * They must therefore hold nothing but exported functions, and import none under another name.
 */
const SCRIPT = `${[dom, chart, views, poll].flatMap(Object.values).join('\n')}\n${poll.startPage.name}();`;

export const PAGE: string = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>efc-agent</title>
<link rel="icon" href="data:,">
<style>${STYLE}</style>
<header><h1>efc-agent</h1><code id="mount" class="faint"></code><span id="link"></span></header>
<div id="alerts"></div>
<div id="summary"></div>
<section><div class="heading"><h2>Reads by source</h2><div id="legend"></div></div><div id="chart"></div></section>
<div class="pair">
  <section><h2>Nodes</h2><div id="nodes"></div></section>
  <section><h2>This node's tiers</h2><div id="tiers"></div></section>
</div>
<section><h2>Warm-ups</h2><div id="tasks"></div></section>
<footer id="facts" class="faint"></footer>
<script type="module">${SCRIPT}</script>
</html>
`;

/** Only this script and style run, and the page talks to its own server alone. */
export const PAGE_POLICY: string = [
  "default-src 'none'",
  `script-src 'sha256-${hash('sha256', SCRIPT, 'base64')}'`,
  `style-src 'sha256-${hash('sha256', STYLE, 'base64')}'`,
  "connect-src 'self'",
  'img-src data:',
  "frame-ancestors 'none'",
].join('; ');
