export interface Finding {
  readonly check: string;
  /** `warn` costs speed or convenience. `fail` stops something from working. */
  readonly level: 'ok' | 'warn' | 'fail';
  readonly detail: string;
  readonly cure?: string;
}

export function ok(check: string, detail: string): Finding {
  return { check, level: 'ok', detail };
}

export function warn(check: string, detail: string, cure: string): Finding {
  return { check, level: 'warn', detail, cure };
}

export function fail(check: string, detail: string, cure: string): Finding {
  return { check, level: 'fail', detail, cure };
}
