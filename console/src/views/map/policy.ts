// The page takes no markup from strings (Trusted Types). These constants of Leaflet's are the only exceptions.

type Policies = { createPolicy(name: string, rules: { createHTML(text: string): string | null }): unknown };

const LEAFLET = /^(<svg\/>|<v:shape adj="1"\/>|[\d.]+ k?m)$/;

(window as { trustedTypes?: Policies }).trustedTypes?.createPolicy("default", {
  createHTML: (text) => (LEAFLET.test(text) ? text : null),
});
