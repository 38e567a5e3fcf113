import type { Result, Sample, System, Workload } from './workloads.ts';

function median(values: (number | undefined)[]): number | undefined {
  const sorted = values.filter((value) => value !== undefined).sort((a, b) => a - b);
  const [below, above] = [sorted[(sorted.length - 1) >> 1], sorted[sorted.length >> 1]];
  return below === undefined || above === undefined ? undefined : (below + above) / 2;
}

export class Results {
  readonly #samples = new Map<string, Sample[]>();

  add(workload: Workload, system: System, sample: Sample): void {
    const key = `${workload} ${system}`;
    this.#samples.set(key, [...(this.#samples.get(key) ?? []), sample]);
  }

  get(workload: Workload, system: System): Result | undefined {
    const samples = this.#samples.get(`${workload} ${system}`);
    if (!samples) return undefined;
    const of = (field: keyof Sample): number | undefined => median(samples.map((sample) => sample[field]));
    const values = samples.map(({ value }) => value);
    return {
      workload,
      system,
      runs: samples.length,
      value: of('value') ?? 0,
      lowest: Math.min(...values),
      highest: Math.max(...values),
      cpu: of('cpu'),
      mainCpu: of('mainCpu'),
      peakMiB: of('peakMiB'),
      requests: of('requests'),
      bucketMiB: of('bucketMiB'),
    };
  }
}
