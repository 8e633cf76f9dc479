// With a validator, Swagger UI would send the specification's address to swagger.io.
SwaggerUIBundle({ url: "openapi.json", dom_id: "#reference", deepLinking: true, validatorUrl: null });
