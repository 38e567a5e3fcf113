export const KiB: number = 1024;
export const MiB: number = 1024 * KiB;
export const GiB: number = 1024 * MiB;

/** What a node owns, and the largest request to the bucket. Fixed, because every node must agree on it. */
export const STRIPE_SIZE: number = 8 * MiB;

export function stripeAt(offset: number): number {
  return Math.floor(offset / STRIPE_SIZE);
}
