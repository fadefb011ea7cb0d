/** Whether an HTTP header's value is likely a password, which must not be shown. */
export function isSecretHeader(name: string): boolean {
  return name !== ':authority' && /auth|cookie|token|secret|passw|api[-_]?key|session/i.test(name);
}
