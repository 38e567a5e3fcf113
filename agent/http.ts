/** An `import` reads every export, and so loads Node's whole `fetch` and WebSocket client: 75 ms of each start. */
export const http: typeof import('node:http') = process.getBuiltinModule('node:http');
